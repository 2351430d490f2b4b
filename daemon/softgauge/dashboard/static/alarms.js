// The open and the shelved alarms, and the history of all.

import { alarmInBrief, alarmList } from "./alarm-list.js";
import { app, redraw, refresh } from "./app.js";
import { exportButton, timeColumns } from "./csv.js";
import { h } from "./dom.js";
import { empty, heading, offsetPager, pager, panel, searchBox, table } from "./parts.js";
import { get, isReport } from "./source.js";
import { priority } from "./symbols.js";
import { stamp } from "./time.js";
import { isOpen, upsetsOf } from "./upsets.js";
import { capital } from "./words.js";

const PAGE = 20;
const LARGEST_PAGE = 1000;
const COMMANDS_OFF =
  "Commands are off here, as the service listens on the network with no token. Set http.token_file to allow them.";
const CUT_SHORT = "This report leaves out older alarm records.";

const COLUMNS = [
  { title: "Time", cell: (alarm) => stamp(alarm.time), look: "time" },
  { title: "Event", cell: (alarm) => h(alarm.event === "raised" ? "strong" : "span", null, capital(alarm.event)) },
  { title: "Priority", cell: (alarm) => priority(alarm.priority, true) },
  { title: "Alarm", cell: alarmInBrief, look: "prose" },
];

async function historyRows(search) {
  const rows = [];
  let before = null;
  do {
    const page = await get(["alarms", "history"], { search, before, limit: LARGEST_PAGE });
    for (const { time, source, name, event, priority, cause, message, id } of page.records) {
      rows.push({
        ...timeColumns(time),
        source,
        name,
        event,
        priority,
        cause,
        message,
        id,
        ...(page.cutShort && { note: CUT_SHORT }),
      });
    }
    before = page.next;
  } while (before !== null);
  return rows;
}

function pagedAlarms(title) {
  let offset = 0;
  function turnTo(next) {
    offset = next;
    redraw();
  }
  return (alarms) => {
    if (offset >= alarms.length) offset = 0;
    const list = alarms.length ? alarmList(alarms.slice(offset, offset + PAGE)) : empty("No alarm is open.");
    return panel(title, null, list, offsetPager(offset, PAGE, alarms.length, turnTo));
  };
}

export function alarmsView(initialSearch) {
  const [openPanel, shelvedPanel] = ["Open", "Shelved"].map(pagedAlarms);
  let search = initialSearch;
  let trail = []; // the `before` of each page that was turned to

  function show(nextSearch, nextTrail) {
    [search, trail] = [nextSearch, nextTrail];
    refresh();
  }

  async function loadHistory(pages) {
    return { pages, ...(await get(["alarms", "history"], { search, before: pages.at(-1), limit: PAGE })) };
  }

  function historyPanel({ records, next, cutShort, pages }) {
    const none = search ? `No alarm has “${search}” in its name.` : "No alarm has been raised.";
    return panel(
      "History",
      [
        searchBox("Search the history", initialSearch, (text) => show(text, [])),
        exportButton("alarms", () => historyRows(search)),
      ],
      records.length ? table(COLUMNS, records, (alarm) => `${alarm.id} ${alarm.time} ${alarm.event}`) : empty(none),
      cutShort && next === null && empty(CUT_SHORT),
      pager(
        `Page ${pages.length + 1}, newest first`,
        pages.length > 0 && (() => show(search, pages.slice(0, -1))),
        next !== null && (() => show(search, [...pages, next])),
      ),
    );
  }

  return {
    title: "Alarms",
    load: () => Promise.all([get(["alarms"]), loadHistory(trail)]),
    draw([{ alarms }, history]) {
      const shelved = alarms.filter((alarm) => alarm.shelved_until);
      return [
        heading("Alarms", app.plant.commands === "off" && !isReport && COMMANDS_OFF),
        openPanel(upsetsOf(alarms.filter(isOpen))),
        shelved.length > 0 && shelvedPanel(upsetsOf(shelved)),
        historyPanel(history),
      ];
    },
  };
}
