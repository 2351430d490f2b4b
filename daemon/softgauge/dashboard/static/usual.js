// A value in per cent above or below what is usual, such as the air demand, and the band that is usual.

import { h } from "./dom.js";
import { NONE, fixed } from "./words.js";

const GAUGE = { width: 84, height: 16, inset: 5 };

/** The value's limits hold 0 just when it is usual, so the same factors about 0 are the usual band. */
const edge = (value, limit) =>
  value == null || limit == null || value <= -100 ? null : 100 * ((100 + limit) / (100 + value) - 1);

export const usualBand = ({ value, low, high }) => ({ low: edge(value, low), high: edge(value, high) });

export function usualBands({ value, low, high }) {
  const edges = (limits) => limits.map((limit, k) => edge(value[k], limit));
  return { label: "Usual", low: edges(low), high: edges(high), whole: true };
}

export const signed = (value) => (value == null ? NONE : `${Math.round(value) > 0 ? "+" : ""}${fixed(value, 0)}`);

export function usualRange(entry) {
  const { low, high } = usualBand(entry);
  return low === null || high === null ? NONE : `${signed(low)} to ${signed(high)}`;
}

/** Only a supported value is judged. Any other keeps its status. */
export function usualState({ status, low, high }) {
  if (status !== "ok" || low == null || high == null) return status;
  return low > 0 ? "above_usual" : high < 0 ? "below_usual" : "usual";
}

/** The value as a pointer on the band. */
export function gauge(entry) {
  const { low, high } = usualBand(entry);
  if (low === null || high === null) return null;
  const { width, height, inset } = GAUGE;
  const reach = Math.max(-2 * low, 2 * high, Math.abs(entry.value)) || 1;
  const at = (value) => (width / 2 + (value / reach) * (width / 2 - inset)).toFixed(1);
  return h(
    "svg.gauge",
    { width, height, "aria-hidden": "true" },
    h("path.baseline", { d: `M0 ${height / 2}H${width}` }),
    h("path.band.framed", { d: `M${at(low)} 3.5H${at(high)}V${height - 3.5}H${at(low)}z` }),
    h("path.pointer", { d: `M${at(entry.value)} 1V${height - 1}` }),
  );
}
