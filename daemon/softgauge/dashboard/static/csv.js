// Saving a table as CSV, for a spreadsheet.

import { app, explain } from "./app.js";
import { tell, warn } from "./dialog.js";
import { button } from "./parts.js";
import { icon } from "./symbols.js";
import { wallClock, zone } from "./time.js";
import { counted } from "./words.js";

const BYTE_ORDER_MARK = "\ufeff"; // without it Excel does not read UTF-8
const FORMULA = /^\s*[=+\-@＝＋－＠]|^[\t\r\n]/;

function cell(value) {
  if (typeof value !== "string") return value ?? "";
  return `"${FORMULA.test(value) ? "'" : ""}${value.replaceAll('"', '""')}"`;
}

/** The plant's clocks repeat an hour each year, so UTC stands beside them. */
export function timeColumns(time) {
  return {
    [`time (${zone})`]: time == null ? null : wallClock(time),
    time_utc: time == null ? null : new Date(time).toISOString().replace(".000", ""),
  };
}

function save(name, rows) {
  const titles = new Set();
  for (const row of rows) for (const title of Object.keys(row)) titles.add(title);
  const lines = [[...titles], ...rows.map((row) => [...titles].map((title) => row[title]))];
  const text = lines.map((line) => `${line.map(cell).join(",")}\r\n`).join("");
  const href = URL.createObjectURL(new Blob([BYTE_ORDER_MARK, text], { type: "text/csv;charset=utf-8" }));
  Object.assign(document.createElement("a"), { href, download: `${app.plant.name}-${name}.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/** `gather` gives the rows, each an object by column. */
export function exportButton(name, gather) {
  async function run() {
    try {
      const rows = await gather();
      if (!rows.length) return warn("There is nothing to export.");
      save(name, rows);
      tell(`Exported ${counted(rows.length, "row")}.`);
    } catch (error) {
      warn(`Nothing was exported. ${explain(error)}`);
    }
  }
  return button([icon("save"), "Export CSV"], run, { off: Boolean(app.lostAt) });
}
