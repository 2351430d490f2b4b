// Numbers and names as the page writes them.

import { plainUnit, withPlainUnits } from "./units.js";

export const NONE = "–";

const magnitude = (value) => Math.floor(Math.log10(Math.abs(value)));

export function fixed(value, decimals) {
  const text = value.toFixed(Math.min(Math.max(decimals, 0), 20));
  return Number(text) === 0 ? text.replace("-", "") : text.replace("-", "−");
}

/** With a `doubt`, down to that doubt's second digit. Without, four digits. */
export function figure(value, doubt) {
  if (value == null) return NONE;
  const size = magnitude(Math.max(Math.abs(value), doubt || 0) || 1);
  if (size < -5 || size > 8) return value.toExponential(3).replaceAll("-", "−");
  if (doubt > 0) return fixed(value, Math.min(1 - magnitude(doubt), 5 - size));
  return fixed(value, 3 - size)
    .replace(/(\.\d*?)0+$/, "$1")
    .replace(/\.$/, "");
}

export const doubtOf = ({ low, high }) => (low == null || high == null ? 0 : (high - low) / 2);

export function range(entry) {
  const doubt = doubtOf(entry);
  return entry.low == null ? NONE : `${figure(entry.low, doubt)} to ${figure(entry.high, doubt)}`;
}

export const withUnit = (text, unit) => (unit && text !== NONE ? `${text} ${plainUnit(unit)}` : text);

export const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);

const STATE_WORDS = new Map([
  ["ok", "OK"],
  ["failed", "Disagrees"],
  ["unobservable", "Not known"],
  ["blind", "Not judged"],
  ["partial", "Partly judged"],
  ["usual", "As usual"],
]);

export const stateWord = (state) => STATE_WORDS.get(state) ?? capital(state.replaceAll("_", " "));

/** A plant may name a thing `constructor`. */
export const own = (object, name) => (Object.hasOwn(object, name) ? object[name] : undefined);

/** "Air demand" becomes "air demand", but "DO" stays. */
export const inSentence = (label) => label.replace(/^\p{Lu}(?=\p{Ll})/u, (first) => first.toLowerCase());

/** With the labels in place of `names`. Only those of the values it is about are safe to take for names. */
export function plainReason(reason, labels, ...names) {
  const plain = (word) => (names.includes(word) && own(labels, word) ? inSentence(labels[word]) : word);
  return reason && withPlainUnits(reason.replace(/\w+/g, plain));
}

/** An estimator's alarm limits on one value. */
export function limitsOf(limits) {
  return ["low", "high"]
    .filter((side) => limits?.[side] != null)
    .map((side) => ({
      value: limits[side],
      label: `Alarm ${side === "low" ? "below" : "above"} ${String(limits[side]).replace("-", "−")}`,
    }));
}
