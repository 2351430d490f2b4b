// Each priority and state has a shape and a word, so that none depends on colour.

import { h } from "./dom.js";
import { capital, stateWord } from "./words.js";

const RING = "M8 2a6 6 0 1 0 0 12A6 6 0 0 0 8 2";
const CHECK = "M3.5 8.5l3 3 6-7";
const ICONS = {
  ok: CHECK,
  held: "M5.5 3.5v9M10.5 3.5v9",
  unobservable: `${RING}M4 12l8-8`,
  unchecked: `${RING}M5.5 8h5`,
  expired: `${RING}M8 5v3.3l2 1.2`,
  waiting: "M3 8h.5M7.75 8h.5M12.5 8h.5",
  learning: "M3 13v-2M8 13V7.5M13 13V3",
  blind: `${RING}M4 12l8-8`,
  partial: `${RING}M5.5 8h5`,
  current: `${RING}M8 8h.1`,
  usual: CHECK,
  above_usual: "M8 13V3M4 7l4-4 4 4",
  below_usual: "M8 3v10M4 9l4 4 4-4",
  trouble: `${RING}M8 5v3.5M8 11v.1`,
  earlier: "M10 3L5 8l5 5",
  later: "M6 3l5 5-5 5",
  in: "M3 8h10M8 3v10",
  out: "M3 8h10",
  save: "M8 2v8M5 7.5l3 3 3-3M3 13.5h10",
  theme: `${RING}v12M10.5 3v10`,
};

export const PRIORITY_SHAPES = {
  high: "M8 .5L15.5 8 8 15.5.5 8z",
  medium: "M8 1.5L15 14H1z",
  low: "M8 3a5 5 0 1 0 0 10A5 5 0 0 0 8 3z",
};

const symbol = (look, d) => h("svg", { class: look, viewBox: "0 0 16 16", "aria-hidden": "true" }, h("path", { d }));

export const icon = (name) => symbol("icon", ICONS[name] ?? ICONS.trouble);

/** An alarm that is `calm` asks for nothing now, and has no colour. */
export const priorityShape = (level, calm) => symbol(`shape ${calm ? "calm" : level}`, PRIORITY_SHAPES[level]);

export const priority = (level, calm) => level && h("span.priority", null, priorityShape(level, calm), capital(level));

export function state(name) {
  const quiet = ["ok", "current", "usual", "waiting", "learning", "unchecked"].includes(name);
  return h("span.state.current", { class: !quiet && "unusual" }, icon(name), stateWord(name));
}
