// The vertical scale of a chart.

import { figure, fixed } from "./words.js";

const LEAST_SPAN = 0.04; // of the level, so that a steady value does not look wild
const BAND_SHARE = 0.9;
const BAND_REACH = 0.5; // spans of the values
const LIMIT_REACH = 2;

const ascending = (numbers) => Float64Array.from(numbers.filter(Number.isFinite)).sort();
const quantile = (sorted, share) => sorted[Math.round(share * (sorted.length - 1))];

/** It holds every value. A band widens it only as far as it usually reaches, and a limit only if that is near. */
export function extent(values, band, limits = [], leastSpan = LEAST_SPAN) {
  const sorted = ascending(values);
  if (!sorted.length) return null;
  let [low, high] = [sorted[0], sorted.at(-1)];
  const widths = ascending(band?.low.map((edge, k) => (edge === null ? NaN : band.high[k] - edge)) ?? []);
  if (widths.length) {
    const reach = Math.max(BAND_REACH * (high - low), quantile(widths, 0.5));
    const usual = quantile(widths, BAND_SHARE);
    const edges = (side) => ascending(band[side].filter((_, k) => band.high[k] - band.low[k] <= usual));
    low = Math.min(low, Math.max(edges("low")[0], low - reach));
    high = Math.max(high, Math.min(edges("high").at(-1), high + reach));
  }
  const middle = (low + high) / 2;
  const span = Math.max(high - low, leastSpan * Math.abs(middle)) || 1;
  const near = limits.filter((limit) => Math.abs(limit - middle) < (LIMIT_REACH + 0.5) * span);
  [low, high] = [Math.min(middle - span / 2, ...near), Math.max(middle + span / 2, ...near)];
  return [low - 0.07 * (high - low), high + 0.07 * (high - low)];
}

export function valueTicks([low, high], most) {
  const power = Math.floor(Math.log10((high - low) / most));
  const step = [1, 2, 5, 10].map((size) => size * 10 ** power).find((size) => (high - low) / size <= most);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, k) => {
    const at = (first + k) * step;
    return { at, label: Math.abs(power) > 5 ? figure(at) : fixed(at, -Math.floor(Math.log10(step) + 1e-9)) };
  });
}
