// The first view: whether anything is wrong, and then the estimators, worst first.

import { app } from "./app.js";
import { timeColumns } from "./csv.js";
import { h } from "./dom.js";
import { foulingText, hasLoss } from "./fouling.js";
import { alarmColumn, createList, tally } from "./list.js";
import { link } from "./parts.js";
import { sparkline } from "./plot.js";
import { get } from "./source.js";
import { state } from "./symbols.js";
import { stamp } from "./time.js";
import { plainUnit } from "./units.js";
import { gauge, signed, usualRange, usualState } from "./usual.js";
import { verdict } from "./verdict.js";
import { NONE, doubtOf, figure, inSentence, limitsOf, plainReason, range, withUnit } from "./words.js";

function asRow({ time, about, value, low, high, unit, reason, limits, sight, stand_in }) {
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
    sight,
    stand_in: stand_in?.about,
    stand_in_value: stand_in?.value,
  };
}

function valueCell(item) {
  const { value, unit, truth } = item.stand_in ?? item;
  const text = item.stand_in ? signed(value) : figure(value, doubtOf(item));
  if (item.state === "expired") return [NONE, value != null && h("small", null, `was ${withUnit(text, unit)}`)];
  return [
    h("strong.value.current", null, text),
    value != null && h("span.unit", null, plainUnit(unit)),
    truth != null && h("small", null, `truth ${figure(truth, doubtOf(item))}`),
  ];
}

function limitsCell(item) {
  const expired = item.state === "expired";
  if (item.stand_in) {
    if (expired || item.stand_in.value === null) return NONE;
    return [gauge(item.stand_in), h("small.current", null, `Usual: ${usualRange(item.stand_in)}`)];
  }
  const alarms = limitsOf(item.limits).map(({ label }) => h("small", null, label));
  return [h("span.current", null, expired ? NONE : range(item)), alarms];
}

function stateCell({ state: standing, sight, stand_in }) {
  if (sight === "partial") return state(sight);
  if (standing === "expired" || !stand_in) return state(standing === "ok" ? "current" : standing);
  return state(sight === "learning" && stand_in.value === null ? sight : usualState(stand_in));
}

function nameCell(item) {
  const { about, label, reason } = item.stand_in ?? item;
  const current = item.state !== "expired";
  const why = current && plainReason(reason, { [about]: label }, about);
  const missing = item.stand_in && `The data do not show the ${inSentence(item.label ?? item.about)}.`;
  return [
    link("estimators", item.name),
    h("span.label", null, label ?? about ?? item.model, " ", label && h("small", null, about)),
    current && hasLoss(item.fouling) && h("span.loss.current", null, foulingText(item.fouling)),
    why ? h("small.reason", { title: why }, why) : current && missing && h("small", null, missing),
  ];
}

const COLUMNS = [
  { title: "Estimator", cell: nameCell, look: "name" },
  alarmColumn,
  { title: "Estimate", cell: stateCell },
  { title: "Value", cell: valueCell, look: "number" },
  { title: "95% limits", cell: limitsCell, look: "number" },
  { title: "Trend", cell: (item) => sparkline((item.stand_in ?? item).trend), look: "trend" },
  { title: "As of", cell: (item) => (item.time ? stamp(item.time) : NONE), look: "time wide" },
];

function summary(title, href, good, { ok = 0, ...others }) {
  const total = Object.values(others).reduce((sum, count) => sum + count, ok);
  const content = [
    h("small", null, title),
    h("strong.current", null, `${ok} of ${total}`, h("span.unit", null, good)),
    h("span", null, tally(others)),
  ];
  return total > 0 && h(href ? "a.tile" : "div.tile", { key: title, href }, content);
}

export function overview() {
  const list = createList("estimators", asRow);
  return {
    title: "Overview",
    load: () =>
      Promise.all([list.load(), get(["alarms"]), get(["balances"], { limit: 1 }), get(["tags"], { limit: 1 })]),
    draw([estimators, { alarms }, balances, tags]) {
      const { watching, ...unwatched } = estimators.sights;
      return [
        h("h1.unseen", null, "Overview"),
        verdict({ estimators, alarms, balances, tags }),
        h(
          "div.tiles.counts",
          null,
          summary("Estimators", null, "ready", { ok: watching, ...unwatched }),
          summary("Balances", "#/balances", "balanced", balances.counts),
          summary("Tags", "#/tags", "healthy", tags.counts),
        ),
        app.plant.estimators > 0 && h("div.estimators", null, list.draw(estimators, COLUMNS)),
      ];
    },
  };
}
