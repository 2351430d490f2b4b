// The first view: how the whole plant stands, its open alarms, and its estimators, worst first.

import { alarmList, isOpen } from "./alarm-list.js";
import { app } from "./app.js";
import { timeColumns } from "./csv.js";
import { h } from "./dom.js";
import { alarmColumn, createList, stateColumn, tally } from "./list.js";
import { link, panel } from "./parts.js";
import { sparkline } from "./plot.js";
import { get, isReport } from "./source.js";
import { priorityShape } from "./symbols.js";
import { stamp } from "./time.js";
import { NONE, counted, doubtOf, figure, limitsOf, range, withUnit } from "./words.js";

const MOST_ALARMS = 3;

function asRow({ time, about, value, low, high, unit, reason, limits }) {
  return {
    ...timeColumns(time),
    about,
    value,
    low,
    high,
    unit,
    reason,
    low_alarm: limits.low,
    high_alarm: limits.high,
  };
}

function valueCell(item) {
  const text = figure(item.value, doubtOf(item));
  if (item.state === "expired")
    return [NONE, item.value != null && h("small", null, `was ${withUnit(text, item.unit)}`)];
  return [
    h("strong.value.current", null, text),
    item.value != null && h("span.unit", null, item.unit),
    item.truth != null && h("small", null, `truth ${figure(item.truth, doubtOf(item))}`),
  ];
}

function limitsCell(item) {
  const alarms = limitsOf(item.limits).map(({ label }) => h("small", null, label));
  return [h("span.current", null, item.state === "expired" ? NONE : range(item)), alarms];
}

function nameCell(item) {
  const about = item.label ? `${item.label} (${item.about})` : (item.about ?? item.model);
  const reason = item.state !== "expired" && item.reason;
  return [
    link("estimators", item.name),
    h("small", null, about),
    reason && h("small.reason", { title: reason }, reason),
  ];
}

const COLUMNS = [
  { title: "Estimator", cell: nameCell, look: "name" },
  alarmColumn,
  stateColumn("Estimate"),
  { title: "Value", cell: valueCell, look: "number" },
  { title: "95% limits", cell: limitsCell, look: "number" },
  { title: "Trend", cell: (item) => sparkline(item.trend), look: "trend" },
  { title: "As of", cell: (item) => (item.time ? stamp(item.time) : NONE), look: "time wide" },
];

function summary(title, href, headline, detail) {
  const content = [h("small", null, title), h("strong.current", null, headline), h("span", null, detail)];
  return h(href ? "a.tile" : "div.tile", { key: title, href }, content);
}

function listSummary(title, href, good, { counts }) {
  const { ok = 0, ...others } = counts;
  const total = Object.values(counts).reduce((sum, count) => sum + count, 0);
  return total > 0 && summary(title, href, [`${ok} of ${total}`, h("span.unit", null, good)], tally(others));
}

function alarmSummary(open, shelved) {
  const waiting = open.filter((alarm) => !alarm.acknowledged).length;
  const level = ["high", "medium", "low"].find((name) => open.some((alarm) => alarm.priority === name));
  const detail = [waiting && !isReport && `${waiting} not acknowledged`, shelved && `${shelved} shelved`]
    .filter(Boolean)
    .join(", ");
  return summary("Alarms", "#/alarms", level ? [priorityShape(level), `${open.length} open`] : "None open", detail);
}

export function overview() {
  const list = createList("estimators", asRow);
  return {
    title: "Overview",
    load: () =>
      Promise.all([list.load(), get(["alarms"]), get(["balances"], { limit: 1 }), get(["tags"], { limit: 1 })]),
    draw([estimators, { alarms }, balances, tags]) {
      const open = alarms.filter(isOpen);
      const more =
        open.length > MOST_ALARMS && h("a", { href: "#/alarms" }, `See all ${counted(open.length, "open alarm")}`);
      return [
        h("h1.unseen", null, "Overview"),
        h(
          "div.tiles",
          null,
          alarmSummary(open, alarms.filter((alarm) => alarm.active).length - open.length),
          listSummary("Estimates", null, "supported", estimators),
          listSummary("Balances", "#/balances", "balanced", balances),
          listSummary("Tags", "#/tags", "healthy", tags),
        ),
        open.length > 0 && panel("Open alarms", more, alarmList(open.slice(0, MOST_ALARMS))),
        app.plant.estimators > 0 && list.draw(estimators, COLUMNS),
      ];
    },
  };
}
