// An estimator's newest values, one to a tile.

import { h } from "./dom.js";
import { state } from "./symbols.js";
import { plainUnit } from "./units.js";
import { gauge, signed, usualRange, usualState } from "./usual.js";
import { NONE, doubtOf, figure, own, plainReason, range, withUnit } from "./words.js";

function tile({ state: standing, record, labels, usual }, name) {
  const entry = record.values[name];
  const [label, doubt, isUsual] = [own(labels, name), doubtOf(entry), usual.includes(name)];
  const text = isUsual ? signed(entry.value) : figure(entry.value, doubt);
  const [known, expired] = [entry.value !== null, standing === "expired"];
  const limits = isUsual
    ? [gauge(entry), " ", h("span.whole", null, `Usual: ${usualRange(entry)}`)]
    : `95% limits: ${range(entry)}`;
  const status = expired ? standing : isUsual ? usualState(entry) : entry.status;
  const unit = known && !expired && h("span.unit", null, plainUnit(entry.unit));
  return h(
    "div.tile",
    { key: name },
    h("div.label", null, label ?? name, " ", label && h("small", null, name)),
    h(
      "div.caption",
      null,
      h("strong.current", null, expired ? NONE : text, unit),
      // An "OK" beside a loss would be read as a judgement of the loss.
      status !== "ok" && state(status),
    ),
    known && h("span", null, expired ? `was ${withUnit(text, entry.unit)}` : limits),
    entry.truth != null && !expired && h("span.truth", null, `Truth: ${figure(entry.truth, doubt)}`),
  );
}

/** Each reason stands once, below the tiles, unless it is `explained` elsewhere. */
export function tiles(estimator, names, explained) {
  const { state: standing, record, labels } = estimator;
  const reasonOf = (name) => record.values[name].reason;
  const reasons = new Set(names.map(reasonOf).filter((reason) => reason && !explained.includes(reason)));
  const lack = (reason) => {
    const lacking = names.filter((name) => reasonOf(name) === reason);
    const text = plainReason(reason, labels, ...lacking, Object.keys(record.values)[0]);
    return h("p.lack", null, h("b", null, lacking.map((name) => own(labels, name) ?? name).join("; "), ": "), text);
  };
  const drawn = names.map((name) => tile(estimator, name));
  return names.length > 0 && [h("div.tiles.values", null, drawn), standing !== "expired" && [...reasons].map(lack)];
}
