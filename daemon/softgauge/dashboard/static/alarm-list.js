// Alarms as they stand, each with what can be done about it.

import { acknowledgeButton, baselineButton, shelveButton } from "./commands.js";
import { h } from "./dom.js";
import { link } from "./parts.js";
import { isReport } from "./source.js";
import { priority } from "./symbols.js";
import { stamp } from "./time.js";

export const isOpen = (alarm) => alarm.active && !alarm.shelved_until;

export const meterAlarm = (alarms, balance) =>
  alarms.find(({ source, name, active }) => active && name === "meter" && source === balance);

export function alarmName(alarm) {
  const { source, name, cause, tags } = alarm;
  const ofEstimator = cause === "process" || cause === "model";
  const section = ofEstimator ? "estimators" : name === "meter" ? "balances" : tags?.includes(source) && "tags";
  return h("span.alarm-name", null, section ? link(section, source) : source, ` / ${name}`);
}

function baseline({ source, name, cause, active }) {
  const kind = name === "meter" ? "balance" : cause === "process" && /_(shift|drift)$/.test(name) && "estimator";
  return active && kind && baselineButton(kind, source);
}

function entry(alarm, within) {
  const waiting = isOpen(alarm) && !alarm.acknowledged;
  const facts = [
    `Raised ${stamp(alarm.id.split("/").at(-1))}`,
    !alarm.active ? "cleared" : !isReport && (alarm.acknowledged ? "acknowledged" : "not acknowledged"),
    alarm.shelved_until && `shelved until ${stamp(alarm.shelved_until)}`,
  ];
  return h(
    "li.alarm",
    { key: `${alarm.source}/${alarm.name}`, class: waiting && `waiting ${alarm.priority}` },
    priority(alarm.priority, !isOpen(alarm)),
    h(
      "div.told",
      null,
      h("div", null, alarmName(alarm), h("small", null, facts.filter(Boolean).join(" · "))),
      h("p", null, alarm.message),
    ),
    h(
      "div.tools",
      null,
      alarm.active && acknowledgeButton(alarm),
      shelveButton(alarm),
      alarm.source !== within && baseline(alarm),
    ),
  );
}

/** The view `within` which they stand has its own button for a new baseline. */
export const alarmList = (alarms, within) =>
  h(
    "ul.alarms",
    null,
    alarms.map((alarm) => entry(alarm, within)),
  );
