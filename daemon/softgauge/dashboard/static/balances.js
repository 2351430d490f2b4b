// The list of balances.

import { timeColumns } from "./csv.js";
import { alarmColumn, createList, stateColumn, tally } from "./list.js";
import { heading, link } from "./parts.js";
import { stamp } from "./time.js";
import { NONE, figure } from "./words.js";

function asRow({ time, suspects, check }) {
  return { ...timeColumns(time), suspects: suspects.join(", "), statistic: check?.statistic, critical: check?.critical };
}

const unlessExpired = (cell) => (item) => (item.state !== "expired" && cell(item)) || NONE;

const COLUMNS = [
  { title: "Balance", cell: (item) => link("balances", item.name), look: "name" },
  alarmColumn,
  stateColumn("Newest block"),
  { title: "Its suspects", cell: unlessExpired((item) => item.suspects.join(", ")) },
  { title: "Imbalance (χ²)", cell: unlessExpired((item) => figure(item.check?.statistic, 1)), look: "number current" },
  { title: "Limit", cell: unlessExpired((item) => figure(item.check?.critical, 1)), look: "number" },
  { title: "As of", cell: (item) => (item.time ? stamp(item.time) : NONE), look: "time wide" },
];

export function balancesView() {
  const list = createList("balances", asRow);
  return {
    title: "Balances",
    load: list.load,
    draw: (page) => [heading("Balances", tally(page.counts)), list.draw(page, COLUMNS, "Worst first")],
  };
}
