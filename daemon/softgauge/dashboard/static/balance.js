// One balance: what each meter read, what the equations make of it, and which meters are suspect.

import { alarmList, meterAlarm } from "./alarm-list.js";
import { redraw } from "./app.js";
import { chart } from "./chart.js";
import { baselineButton } from "./commands.js";
import { h } from "./dom.js";
import { button, empty, heading, panel, table } from "./parts.js";
import { createPeriod, pastAlarms } from "./period.js";
import { get } from "./source.js";
import { state } from "./symbols.js";
import { duration, stamp } from "./time.js";
import { plainUnit } from "./units.js";
import { upsetsOf } from "./upsets.js";
import { NONE, figure, fixed, own, stateWord } from "./words.js";

const NORMAL_95 = 1.96;

/** An alarm has weighed many blocks, so its suspects stand before those of the newest alone. */
const suspectsOf = ({ name, alarms, record }) => meterAlarm(alarms, name)?.tags ?? record?.suspects ?? [];

function verdict(balance) {
  const { record } = balance;
  if (!record) return "Waiting for the first block of readings.";
  if (balance.state === "expired")
    return `There is no current block. The last is from ${stamp(record.time)}. Check that the tags arrive.`;
  const { statistic, critical, passed, reason } = record.checks.global;
  if (passed === null)
    return reason ?? "No reading can be checked against another. That takes one more meter or equation.";
  const figures = `χ² ${figure(statistic, 1)}, limit ${figure(critical, 1)}`;
  const [alarm, suspects] = [meterAlarm(balance.alarms, balance.name), suspectsOf(balance)];
  const who = suspects.length > 1 ? `one of ${suspects.join(", ")}` : suspects[0];
  const standing = passed
    ? `The readings agree within their uncertainty (${figures}).`
    : `The readings disagree (${figures}).`;
  const caution = "While it stands, the reconciled values may be off by more than their limits.";
  if (alarm) return `${standing} The alarm, which weighs many blocks, points at ${who ?? "no one meter"}. ${caution}`;
  if (passed) return standing;
  const blame = who ? `This block points at ${who}.` : "No one meter explains it.";
  return `${standing} ${blame} A single block does so now and then by chance; a lasting change raises an alarm.`;
}

function difference({ measured, value }) {
  if (measured === null || !value) return NONE;
  const text = fixed((100 * (measured - value)) / Math.abs(value), 1);
  return `${Number(text) > 0 ? "+" : ""}${text}%`;
}

function meters(balance, chosen, choose) {
  const suspects = suspectsOf(balance);
  const expired = balance.state === "expired";
  const number = (title, cell) => ({
    title,
    cell: (entry) => h("span.current", null, expired ? NONE : cell(entry)),
    look: "number",
  });
  const status = ({ name, status }) => (expired ? "expired" : suspects.includes(name) ? "suspect" : status);
  const columns = [
    {
      title: "Tag (choose one to chart)",
      cell: ({ name }) => button(name, () => choose(name), { "aria-pressed": String(name === chosen) }),
    },
    {
      title: "Status",
      cell: (entry) => [
        state(status(entry)),
        !expired && entry.reason && h("small.reason", { title: entry.reason }, entry.reason),
      ],
    },
    number("Measured", ({ measured, se }) => figure(measured, NORMAL_95 * se)),
    number("Reconciled", ({ value, se }) => figure(value, NORMAL_95 * se)),
    number("95% limits", ({ se }) => (se === null ? NONE : `± ${figure(NORMAL_95 * se, NORMAL_95 * se)}`)),
    { title: "Unit", cell: (entry) => plainUnit(entry.unit), look: "quiet" },
    number("Difference", difference),
  ];
  return table(
    columns,
    Object.entries(balance.record.values).map(([name, entry]) => ({ ...entry, name })),
  );
}

function charts(history, name) {
  const column = own(history.values, name);
  if (!column) return empty("There are no records in this period.");
  const { unit, value, se, measured, status, suspect, reason } = column;
  const edge = (sign) =>
    value.map((level, k) => (level === null || se[k] === null ? null : level + sign * NORMAL_95 * se[k]));
  const shading = status.map((word, k) => (suspect[k] ? "suspect" : word));
  const remark = (k) =>
    shading[k] !== "ok" && `${stateWord(shading[k])} in this block. ${history.reasons[reason[k]] ?? ""}`;
  const gaps = measured.map((level, k) => (level === null || status[k] !== "ok" ? null : level - value[k]));
  return [
    chart({
      ...history.frame,
      title: `${name}: measured and reconciled`,
      unit,
      height: 280,
      series: [
        { label: "Measured", values: measured, look: "points" },
        { label: "Reconciled", values: value, look: "main" },
      ],
      band: { label: "95% limits", low: edge(-1), high: edge(1) },
      alarms: history.alarms,
      remark,
    }),
    chart({
      ...history.frame,
      title: `${name}: measured less reconciled`,
      unit,
      series: [{ label: "Difference", values: gaps, look: "main" }],
      shading,
      remark,
    }),
  ];
}

export function balanceView(name) {
  const period = createPeriod("balance", name);
  let chosen;

  function choose(tag) {
    chosen = tag;
    redraw();
  }

  return {
    title: name,
    async load() {
      const balance = await get(["balances", name]);
      return { balance, history: await period.load(balance) };
    },
    draw({ balance, history }) {
      const { record, every, equations, alarms } = balance;
      const names = Object.keys(record?.values ?? {});
      if (!names.includes(chosen)) chosen = suspectsOf(balance).find((tag) => names.includes(tag)) ?? names[0];
      const about = [`Balance of ${duration(every)} means`, record && `as of ${stamp(record.time)}`];
      return [
        heading(name, about.filter(Boolean).join(" · "), baselineButton("balance", name)),
        alarms.length > 0 && h("section.panel", { "aria-label": "Active alarms" }, alarmList(upsetsOf(alarms), name)),
        panel(
          "The newest block",
          state(balance.state),
          h("p.verdict", null, verdict(balance)),
          record && meters(balance, chosen, choose),
        ),
        period.draw(history, charts(history, chosen)),
        pastAlarms(history),
        panel(
          "Equations",
          null,
          h(
            "ul.equations",
            null,
            equations.map((text) => h("li", null, text)),
          ),
        ),
      ];
    },
  };
}
