// One estimator: its values now and over time, and why any of them is not supported.

import { alarmList } from "./alarm-list.js";
import { redraw } from "./app.js";
import { chart } from "./chart.js";
import { baselineButton } from "./commands.js";
import { h } from "./dom.js";
import { fitPanel } from "./fit.js";
import { heading, joined, link, panel } from "./parts.js";
import { createPeriod, pastAlarms } from "./period.js";
import { get } from "./source.js";
import { icon, state } from "./symbols.js";
import { duration, stamp } from "./time.js";
import { NONE, capital, doubtOf, figure, limitsOf, own, range, stateWord, withUnit } from "./words.js";

const MEANINGS = {
  held: "The newest data do not support an estimate, so this rests on the last one that had support. Its limits widen as it ages.",
  unobservable: "The data have not supported an estimate yet, so none is given.",
};

function notice(name, title, ...content) {
  return h("section.notice", { key: title }, icon(name), h("div", null, h("h2", null, title), content));
}

/** A reason's first sentence says why, and the rest what would help. */
function explanation(title, status, reason) {
  const [, why, help] = reason.match(/^(.*?\.)\s+(.*)$/s) ?? [null, reason];
  const pair = (term, text) => text && [h("dt", null, term), h("dd", null, text)];
  return notice(
    status,
    title,
    h("dl", null, pair("What it means", MEANINGS[status]), pair("Why", why), pair("What would help", help)),
  );
}

function explanations({ state: standing, record, window }) {
  if (!record) {
    return notice(
      "waiting",
      "Waiting for the first estimate",
      h(
        "p",
        null,
        `It comes once samples arrive, and has a value when half of the ${duration(window)} window has data.`,
      ),
    );
  }
  if (standing === "expired") {
    const text = `The last record is from ${stamp(record.time)}, and stood until ${stamp(record.valid_until)}. Check that the tags arrive.`;
    return notice("expired", "There is no current estimate", h("p", null, text));
  }
  // The others mostly follow from the first, and their tiles give any reason of their own.
  const [name, { status, reason }] = Object.entries(record.values)[0] ?? ["", {}];
  return reason && explanation(`${name} is ${status}`, status, reason);
}

function tiles({ state: standing, record, labels }) {
  const entries = Object.entries(record.values);
  const expired = standing === "expired";
  const tile = ([name, entry]) => {
    const [label, doubt] = [own(labels, name), doubtOf(entry)];
    const text = figure(entry.value, doubt);
    const known = entry.value !== null;
    return h(
      "div.tile",
      { key: name },
      h("small", null, label ? `${label} (${name})` : name),
      h(
        "div.caption",
        null,
        h("strong.current", null, expired ? NONE : text, known && !expired && h("span.unit", null, entry.unit)),
        state(expired ? standing : entry.status),
      ),
      known && h("span", null, expired ? `was ${withUnit(text, entry.unit)}` : `95%: ${range(entry)}`),
      entry.truth != null && !expired && h("span.truth", null, `Truth: ${figure(entry.truth, doubt)}`),
      !expired && entry.reason !== entries[0][1].reason && h("span", null, entry.reason),
    );
  };
  return h("div.tiles.values", null, entries.map(tile));
}

function valueChart({ labels, limits }, history, [name, column], place) {
  const label = own(labels, name);
  return chart({
    ...history.frame,
    title: label ?? name,
    subtitle: label && name,
    unit: column.unit,
    height: place ? 180 : 300,
    minor: place > 0,
    series: [
      ...(column.truth ? [{ label: "Truth", values: column.truth, look: "reference" }] : []),
      { label: "Estimate", values: column.value, look: "main" },
    ],
    band: { label: "95% limits", low: column.low, high: column.high },
    shading: column.status,
    limits: limitsOf(own(limits, name)),
    alarms: history.alarms.filter((alarm) => !place || alarm.about === name),
    remark: (k) =>
      column.status[k] !== "ok" && `${stateWord(column.status[k])}. ${history.reasons[column.reason[k]] ?? ""}`,
  });
}

/** How much of the period the data supported, and the commonest reason for the rest. */
function coverage({ time, reasons, frame }, column) {
  const shown = [...time.keys()].filter((k) => time[k] >= frame.from && time[k] <= frame.to);
  const lacking = shown.filter((k) => column.status[k] !== "ok");
  if (!lacking.length) return null;
  const counts = reasons.map((_, number) => lacking.filter((k) => column.reason[k] === number).length);
  const most = Math.max(0, ...counts);
  const why = most > 0 && ` The commonest reason for the rest: ${reasons[counts.indexOf(most)]}`;
  return h(
    "p.coverage",
    null,
    `The data supported ${shown.length - lacking.length} of these ${shown.length} estimates.`,
    why,
  );
}

function modelPanel({ signals, record }, history, unfolded, unfold) {
  const pair = (term, ...text) => h("div", { key: term }, h("dt", null, term), h("dd", null, text));
  const source = (tag) =>
    tag.includes(".") ? link("balances", tag.slice(0, tag.lastIndexOf(".")), tag) : link("tags", tag);
  const constants = Object.entries(record?.constants ?? {});
  const learned = Object.entries(history.constants).filter(
    ([, values]) => new Set(values.filter((value) => value !== null)).size > 1,
  );
  const learnedChart = ([title, values]) =>
    chart({ ...history.frame, title, height: 140, minor: true, series: [{ label: "Learned", values, look: "main" }] });
  return panel(
    "The model",
    null,
    h(
      "dl.facts",
      null,
      pair("Signals", joined(Object.entries(signals).map(([role, tag]) => [`${role} = `, source(tag)]))),
      constants.length > 0 &&
        pair(
          "Constants",
          joined(constants.map(([name, value]) => h("span.whole", null, `${name} = ${figure(value)}`))),
        ),
      record?.notes?.length > 0 &&
        pair(
          "Notes",
          record.notes.map((note) => h("p", null, note)),
        ),
    ),
    learned.length > 0 &&
      h(
        "details",
        { ontoggle: (event) => unfold(event.target.open) },
        h("summary", null, "The learned constants over this period"),
        unfolded && h("div.charts", null, learned.map(learnedChart)),
      ),
  );
}

export function estimatorView(name) {
  const period = createPeriod("estimate", name);
  let unfolded = false;

  function unfold(open) {
    unfolded = open;
    redraw();
  }

  return {
    title: name,
    async load() {
      const estimator = await get(["estimators", name]);
      return { estimator, history: await period.load(estimator) };
    },
    draw({ estimator, history }) {
      const { model, window, every, record, alarms } = estimator;
      const columns = Object.entries(history.values);
      const [first, ...others] = columns.map((column, place) => valueChart(estimator, history, column, place));
      const about = [
        `${capital(model)} model`,
        `${duration(window)} window, every ${duration(every)}`,
        record && `as of ${stamp(record.time)}`,
      ];
      return [
        heading(name, about.filter(Boolean).join(" · "), baselineButton("estimator", name)),
        alarms.length > 0 && h("section.panel", { "aria-label": "Active alarms" }, alarmList(alarms, name)),
        record && tiles(estimator),
        explanations(estimator),
        period.draw(
          history,
          first
            ? [first, coverage(history, columns[0][1]), h("div.charts", null, others)]
            : h("p.empty", null, "There are no records in this period."),
        ),
        pastAlarms(history),
        record && fitPanel(estimator),
        modelPanel(estimator, history, unfolded, unfold),
      ];
    },
  };
}
