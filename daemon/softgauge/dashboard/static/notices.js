// Why an estimator's leading values are not supported, and what would help.

import { h } from "./dom.js";
import { answers } from "./parts.js";
import { icon } from "./symbols.js";
import { duration, stamp } from "./time.js";
import { inSentence, own, plainReason, stateWord } from "./words.js";

const MEANINGS = {
  held: "The newest data do not support an estimate, so this rests on the last one that had support. Its limits widen as it ages.",
  unobservable: "The data do not support an estimate, so none is given.",
};

function notice(mark, title, ...content) {
  return h("section.notice", { key: title }, icon(mark), h("div", null, h("h2", null, title), content));
}

/** A reason's first sentence says why, and the rest what would help. */
function explanation({ record, labels, stand_in, sight, unwatched }, name) {
  const { status, reason } = record.values[name];
  const [label, text] = [own(labels, name) ?? name, plainReason(reason, labels, name)];
  if (sight === "learning" && unwatched.about === name) {
    return notice("learning", `${label}: still learning`, h("p", null, text, " Until then, a fault may be missed."));
  }
  const [, why, help] = text.match(/^(.*?\.)\s+(.*)$/s) ?? [null, text];
  const other = stand_in?.value != null && stand_in.about !== name && (stand_in.label ?? stand_in.about);
  const meaning = [MEANINGS[status], other && ` The ${inSentence(other)} is watched in its place.`];
  return notice(
    status,
    `${label} is ${stateWord(status).toLowerCase()}`,
    answers(["What it means", meaning], ["Why", why], ["What would help", help]),
  );
}

/** The values that get a notice. The others mostly follow from the first, and their tiles give any other reason. */
export function explainedNames({ record, stand_in }) {
  const names = new Set([stand_in?.about, Object.keys(record.values)[0]]);
  return [...names].filter((name) => name && record.values[name].reason);
}

export function notices(estimator) {
  const { state, record, window } = estimator;
  if (!record) {
    const text = `It comes once samples arrive, and has a value when half of the ${duration(window)} window has data.`;
    return notice("waiting", "Waiting for the first estimate", h("p", null, text));
  }
  if (state === "expired") {
    const text = `The last record is from ${stamp(record.time)}, and stood until ${stamp(record.valid_until)}. Check that the tags arrive.`;
    return notice("expired", "There is no current estimate", h("p", null, text));
  }
  return explainedNames(estimator).map((name) => explanation(estimator, name));
}
