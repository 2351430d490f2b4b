// A list of estimators, balances or tags: searched, a page at a time, and exported whole.

import { refresh } from "./app.js";
import { exportButton } from "./csv.js";
import { empty, offsetPager, panel, searchBox, table } from "./parts.js";
import { get } from "./source.js";
import { priority, state } from "./symbols.js";
import { capital, stateWord } from "./words.js";

const PAGE = 50;
const LARGEST_PAGE = 1000;

export const alarmColumn = { title: "Alarm", cell: (item) => priority(item.alarm) };
export const stateColumn = (title) => ({ title, cell: (item) => state(item.state) });

/** As in "2 held, 40 OK". */
export function tally(counts) {
  const { ok, ...others } = counts;
  const parts = Object.entries(others).map(([name, count]) => `${count} ${stateWord(name).toLowerCase()}`);
  return [...parts, ok && `${ok} OK`].filter(Boolean).join(", ");
}

/** `asRow` gives an item's own columns of the CSV file. */
export function createList(name, asRow, initialSearch = "") {
  let [search, offset] = [initialSearch, 0];

  function show(nextSearch, nextOffset) {
    [search, offset] = [nextSearch, nextOffset];
    refresh();
  }

  async function load() {
    const start = offset;
    const page = await get([name], { search, offset: start, limit: PAGE });
    if (page.items.length || !start) return { ...page, start };
    offset = 0;
    return load();
  }

  async function rows() {
    const found = new Map(); // by name, as the order may change between two pages
    for (let start = 0, total = 1; start < total; start += LARGEST_PAGE) {
      const page = await get([name], { search, offset: start, limit: LARGEST_PAGE });
      for (const item of page.items)
        found.set(item.name, { name: item.name, state: item.state, alarm: item.alarm, ...asRow(item) });
      total = page.total;
    }
    return [...found.values()];
  }

  function draw({ items, total, start }, columns, title = capital(name)) {
    return panel(
      title,
      [searchBox(`Search ${name}`, initialSearch, (text) => show(text, 0)), exportButton(name, rows)],
      items.length
        ? table(columns, items)
        : empty(search ? `No name has “${search}” in it.` : `This plant has no ${name}.`),
      offsetPager(start, PAGE, total, (next) => show(search, next)),
    );
  }

  return { load, draw };
}
