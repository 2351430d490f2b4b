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

function foldedSigns({ folded }) {
  if (!folded.length) return null;
  const titles = [...new Set(folded.map(alarmTitle))].join("; ");
  return h(
    "details.folded",
    null,
    h("summary", null, `${counted(folded.length, "more sign")} of the same upset: ${titles}`),
    h(
      "ul",
      null,
      folded.map((alarm) => h("li", { key: alarm.id }, alarmName(alarm), priority(alarm.priority, true), story(alarm))),
    ),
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
