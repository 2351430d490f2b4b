// Alarms as they stand, each with what can be done about it.

import { alarmSince, alarmText, alarmTitle, raisedAt, sectionOf, suggestsCleaning } from "./alarm-words.js";
import { acknowledgeButton, baselineButton, cleanedButton, shelveButton } from "./commands.js";
import { h } from "./dom.js";
import { answers, link } from "./parts.js";
import { isReport } from "./source.js";
import { priority } from "./symbols.js";
import { stamp } from "./time.js";
import { withPlainUnits } from "./units.js";
import { isOpen } from "./upsets.js";
import { counted } from "./words.js";

const MOST_TITLES = 3;
const MOST_SIGNS = 10;

export const meterAlarm = (alarms, balance) =>
  alarms.find(({ source, name, active }) => active && name === "meter" && source === balance);

function alarmName(alarm) {
  const section = sectionOf(alarm);
  return h("span.alarm-name", null, section ? link(section, alarm.source) : alarm.source, `: ${alarmTitle(alarm)}`);
}

const technicalName = ({ source, name }) => `${source} / ${name}`;

/** For a row of a table. */
export const alarmInBrief = (alarm) => [
  alarmName(alarm),
  h("p.quiet", null, withPlainUnits(alarm.message)),
  h("small", null, technicalName(alarm), alarm.folded_under && " · part of an earlier alarm’s upset"),
];

function baseline({ source, name, cause, active }) {
  const kind = name === "meter" ? "balance" : cause === "process" && !/_(low|high)$/.test(name) && "estimator";
  return active && kind && baselineButton(kind, source);
}

function story(alarm) {
  const { seen, check } = alarmText(alarm);
  const facts = [
    technicalName(alarm),
    `raised ${stamp(raisedAt(alarm))}`,
    !alarm.active ? "cleared" : !isReport && (alarm.acknowledged ? "acknowledged" : "not acknowledged"),
    alarm.shelved_until && `shelved until ${stamp(alarm.shelved_until)}`,
  ];
  return [
    answers(["What", seen], ["Since", alarmSince(alarm)], ["To check", check, "check"]),
    h("small", null, facts.filter(Boolean).join(" · ")),
  ];
}

function foldedSigns({ source, folded }) {
  if (!folded.length) return null;
  const title = (alarm) => `${alarm.source === source ? "" : `${alarm.source}: `}${alarmTitle(alarm)}`;
  const titles = [...folded.slice(0, MOST_TITLES).map(title), ...(folded.length > MOST_TITLES ? ["…"] : [])];
  const sign = (alarm) => h("li", { key: alarm.id }, alarmName(alarm), priority(alarm.priority, true), story(alarm));
  const rest = folded.length - MOST_SIGNS;
  return h(
    "details.folded",
    null,
    h("summary", null, `${counted(folded.length, "more sign")} of the same upset: ${titles.join("; ")}`),
    h("ul", null, folded.slice(0, MOST_SIGNS).map(sign)),
    rest > 0 && h("p.quiet", null, `And ${rest} more, each in the view of its own source and in the history.`),
  );
}

function entry(upset, within) {
  const waiting = isOpen(upset) && !upset.acknowledged;
  const gain = [upset, ...upset.folded].find(suggestsCleaning);
  return h(
    "li.alarm",
    { key: `${upset.source}/${upset.name}`, class: waiting && `waiting ${upset.priority}` },
    priority(upset.priority, !isOpen(upset)),
    h("div.told", null, h("h3", null, alarmName(upset)), story(upset), foldedSigns(upset)),
    h(
      "div.tools",
      null,
      upset.active && acknowledgeButton(upset),
      shelveButton(upset),
      gain ? cleanedButton(gain.source) : upset.source !== within && baseline(upset),
    ),
  );
}

/** The view `within` which they stand has its own button for a new baseline. */
export const alarmList = (upsets, within) =>
  h(
    "ul.alarms",
    null,
    upsets.map((upset) => entry(upset, within)),
  );
