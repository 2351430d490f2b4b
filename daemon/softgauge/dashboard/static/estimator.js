// One estimator: its values now and over time, and why any of them is not supported.

import { alarmList } from "./alarm-list.js";
import { redraw } from "./app.js";
import { chart } from "./chart.js";
import { baselineButton } from "./commands.js";
import { h } from "./dom.js";
import { fitPanel } from "./fit.js";
import { foulingPanel } from "./fouling.js";
import { explainedNames, notices } from "./notices.js";
import { heading, joined, link, panel } from "./parts.js";
import { createPeriod, pastAlarms } from "./period.js";
import { get } from "./source.js";
import { tiles } from "./tiles.js";
import { duration, stamp } from "./time.js";
import { upsetsOf } from "./upsets.js";
import { usualBands } from "./usual.js";
import { capital, figure, limitsOf, own, plainReason, stateWord } from "./words.js";

/** While another value stands in for the first, those that have no number either would only be empty tiles. */
function present(estimator) {
  const { record, stand_in, fouling } = estimator;
  const { values } = record;
  const explained = explainedNames(estimator).map((name) => values[name].reason);
  const ofFouling = fouling && (!stand_in || fouling.kla_change.value !== null) ? Object.keys(fouling) : [];
  const names = leadingFirst(Object.keys(values), stand_in).filter(
    (name) => !ofFouling.includes(name) && (!stand_in || values[name].value !== null),
  );
  return [
    tiles(estimator, names, explained),
    notices(estimator),
    ofFouling.length > 0 && foulingPanel(estimator, tiles(estimator, ofFouling, explained)),
  ];
}

const leadingFirst = (names, standIn) => [
  ...names.filter((name) => name === standIn?.about),
  ...names.filter((name) => name !== standIn?.about),
];

const inPeriod = ({ time, frame }) => [...time.keys()].filter((k) => time[k] >= frame.from && time[k] <= frame.to);

function reasonAt({ labels }, history, name, number) {
  return plainReason(history.reasons[number], labels, name, Object.keys(history.values)[0]) ?? "";
}

function valueChart(estimator, history, name, place) {
  const { labels, limits, usual } = estimator;
  const [label, column, isUsual] = [own(labels, name), history.values[name], usual.includes(name)];
  return chart({
    ...history.frame,
    title: label ?? name,
    subtitle: label && name,
    unit: isUsual ? "% against usual" : column.unit,
    height: place ? 180 : 300,
    minor: place > 0 && !isUsual,
    series: [
      ...(column.truth ? [{ label: "Truth", values: column.truth, look: "reference" }] : []),
      { label: isUsual ? "Measured" : "Estimate", values: column.value, look: "main" },
    ],
    band: isUsual ? usualBands(column) : { label: "95% limits", low: column.low, high: column.high },
    shading: column.status,
    limits: limitsOf(own(limits, name)),
    alarms: history.alarms.filter((alarm) => !place || alarm.about === name),
    remark: (k) =>
      column.status[k] !== "ok" &&
      `${stateWord(column.status[k])}. ${reasonAt(estimator, history, name, column.reason[k])}`,
  });
}

/** How much of the period the data supported, and the commonest reason for the rest. */
function coverage(estimator, history, name) {
  const [column, shown] = [history.values[name], inPeriod(history)];
  const lacking = shown.filter((k) => column.status[k] !== "ok");
  if (!lacking.length) return null;
  const counts = history.reasons.map((_, number) => lacking.filter((k) => column.reason[k] === number).length);
  const most = Math.max(0, ...counts);
  const commonest = reasonAt(estimator, history, name, counts.indexOf(most));
  return h(
    "p.coverage",
    null,
    `The data supported ${shown.length - lacking.length} of these ${shown.length} estimates.`,
    most > 0 && !estimator.usual.includes(name) && ` The commonest reason for the rest: ${commonest}`,
  );
}

/** A value with no number in the period is named, and gets no empty chart. */
function charts(estimator, history) {
  const [names, shown] = [leadingFirst(Object.keys(history.values), estimator.stand_in), inPeriod(history)];
  if (!names.length) return h("p.empty", null, "There are no records in this period.");
  const drawn = names.filter((name) => shown.some((k) => history.values[name].value[k] !== null));
  const absent = names.filter((name) => !drawn.includes(name)).map((name) => own(estimator.labels, name) ?? name);
  const [first, ...others] = drawn.map((name, place) => valueChart(estimator, history, name, place));
  return [
    first && [first, coverage(estimator, history, drawn[0]), h("div.charts", null, others)],
    absent.length > 0 && h("p.period", null, `No values in this period: ${absent.join("; ")}.`),
  ];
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
      const about = [
        `${capital(model)} model`,
        `${duration(window)} window, every ${duration(every)}`,
        record && `as of ${stamp(record.time)}`,
      ];
      return [
        heading(name, about.filter(Boolean).join(" · "), baselineButton("estimator", name)),
        alarms.length > 0 && h("section.panel", { "aria-label": "Active alarms" }, alarmList(upsetsOf(alarms), name)),
        record ? present(estimator) : notices(estimator),
        period.draw(history, charts(estimator, history)),
        pastAlarms(history),
        record && fitPanel(estimator),
        modelPanel(estimator, history, unfolded, unfold),
      ];
    },
  };
}
