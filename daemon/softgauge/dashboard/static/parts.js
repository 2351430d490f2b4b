// The parts that several views are made of.

import { h } from "./dom.js";
import { icon } from "./symbols.js";

/** `section` is `estimators`, `balances`, `tags` or `alarms`. */
export const link = (section, name, text = name) => h("a", { href: `#/${section}/${encodeURIComponent(name)}` }, text);

export const joined = (items) => items.map((item, place) => [place > 0 && ", ", item]);

export const empty = (...text) => h("p.empty", null, text);

/** Each pair is a question, its answer and optionally a class. One with no answer is left out. */
export const answers = (...pairs) =>
  h(
    "dl.answers",
    null,
    pairs.map(([term, text, look]) => text && [h("dt", null, term), h("dd", { class: look }, text)]),
  );

/** One that is `off` keeps its place and its focus, which a disabled one would lose. */
export function button(label, onclick, { off, ...props } = {}) {
  return h(
    "button",
    { type: "button", onclick: off ? null : onclick, "aria-disabled": off && "true", ...props },
    label,
  );
}

export function iconButton(name, label, onclick, off) {
  return button(icon(name), onclick, { off, class: "square", "aria-label": label, title: label });
}

export function panel(title, tools, ...content) {
  const head = h("div.head", null, h("h2", null, title), h("div.tools", null, tools));
  return h("section.panel", { key: title, "aria-label": title }, head, content);
}

export function heading(title, subtitle, ...tools) {
  return h(
    "div.heading",
    null,
    h("div", null, h("h1", null, title), h("p", null, subtitle)),
    h("div.tools", null, tools),
  );
}

/** A column has a `title`, a `cell` that draws it from an item, and optionally a `look`. */
export function table(columns, items, keyOf = (item) => item.name) {
  const shown = columns.filter(Boolean);
  const row = (item) =>
    h(
      "tr",
      { key: keyOf(item) },
      shown.map(({ cell, look }) => h("td", { class: look }, cell(item))),
    );
  const titles = shown.map(({ title, look }) => h("th", { scope: "col", class: look }, title));
  return h(
    "div.scroll",
    null,
    h("table", null, h("thead", null, h("tr", null, titles)), h("tbody", null, items.map(row))),
  );
}

export function searchBox(label, initial, search) {
  const props = { type: "search", placeholder: label, "aria-label": label, value: initial, maxlength: 200 };
  return h("input", { ...props, oninput: (event) => search(event.target.value.trim()) });
}

/** `back` and `on` turn the page; there is none without a function. */
export function pager(text, back, on) {
  const turns = [iconButton("earlier", "Previous page", back, !back), iconButton("later", "Next page", on, !on)];
  return (back || on) && h("div.pager", null, h("span", null, text), turns);
}

export function offsetPager(offset, size, total, turnTo) {
  return pager(
    `${offset + 1} to ${Math.min(offset + size, total)} of ${total}`,
    offset > 0 && (() => turnTo(offset - size)),
    offset + size < total && (() => turnTo(offset + size)),
  );
}
