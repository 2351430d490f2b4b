// The list of balances.

import { meterAlarm } from "./alarm-list.js";
import { timeColumns } from "./csv.js";
import { alarmColumn, createList, stateColumn, tally } from "./list.js";
import { heading, link } from "./parts.js";
import { get } from "./source.js";
import { stamp } from "./time.js";
import { NONE, figure } from "./words.js";

function asRow({ time, suspects, check }) {
  return {
    ...timeColumns(time),
    block_suspects: suspects.join(", "),
    statistic: check?.statistic,
    critical: check?.critical,
  };
}

const unlessExpired = (cell) => (item) => (item.state !== "expired" && cell(item)) || NONE;

const columns = (alarms) => [
  { title: "Balance", cell: (item) => link("balances", item.name), look: "name" },
  alarmColumn,
  stateColumn("Newest block"),
  {
    title: "Suspects",
    cell: unlessExpired((item) => (meterAlarm(alarms, item.name)?.tags ?? item.suspects).join(", ")),
  },
  { title: "Imbalance (χ²)", cell: unlessExpired((item) => figure(item.check?.statistic, 1)), look: "number current" },
  { title: "Limit", cell: unlessExpired((item) => figure(item.check?.critical, 1)), look: "number" },
  { title: "As of", cell: (item) => (item.time ? stamp(item.time) : NONE), look: "time wide" },
];

export function balancesView() {
  const list = createList("balances", asRow);
  return {
    title: "Balances",
    load: () => Promise.all([list.load(), get(["alarms"])]),
    draw: ([page, { alarms }]) => [
      heading("Balances", tally(page.counts)),
      list.draw(page, columns(alarms), "Worst first"),
    ],
  };
}
