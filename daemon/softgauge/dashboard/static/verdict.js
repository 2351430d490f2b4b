// The top of the first view: is anything wrong, since when, and what is there to check?

import { alarmList } from "./alarm-list.js";
import { alarmTitle, sinceText } from "./alarm-words.js";
import { app } from "./app.js";
import { h } from "./dom.js";
import { clockLag } from "./frame.js";
import { link } from "./parts.js";
import { isReport } from "./source.js";
import { icon, priorityShape } from "./symbols.js";
import { duration, stamp } from "./time.js";
import { PRIORITIES, isOpen, upsetsOf } from "./upsets.js";
import { counted, inSentence, own, plainReason } from "./words.js";

const MOST_UPSETS = 3;

/** By sight, worst first: how the headline ends, and what is said of one estimator. */
const UNWATCHED = {
  expired: ["data are missing", "has no current estimate"],
  blind: ["not everything can be seen", "cannot be judged just now"],
  waiting: ["estimates have not started", "waits for its first estimate"],
  learning: ["Softgauge is still learning", "may miss a fault for now"],
  partial: ["the loss from fouling is not known", "cannot tell how much transfer it has lost"],
};

const total = (counts, ...names) => names.reduce((sum, name) => sum + (counts[name] ?? 0), 0);
const are = (count, noun) => `${counted(count, noun)} ${count === 1 ? "is" : "are"}`;
const doubt = (mark, brief, ...text) => ({ mark, brief, text });

function lead(name, said, count) {
  const others = count > 1 && `, like ${counted(count - 1, "other")}`;
  return h("strong", null, link("estimators", name), ` ${said}`, others, ". ");
}

function unwatchedDoubt({ name, sight, count, about, reason, time }) {
  const [brief, said] = UNWATCHED[sight];
  const why =
    sight === "expired"
      ? `There has been none since ${sinceText(time)}. Check that its tags arrive.`
      : sight === "partial"
        ? "Open it to see why, and what would help."
        : plainReason(reason, app.plant.labels, about);
  return doubt(sight, brief, lead(name, said, count), why);
}

/** Each reason why the lack of an alarm may not mean that all is well, worst first. */
function doubtsOf({ estimators, alarms, balances, tags }) {
  const lag = clockLag(app.plant);
  const silent = total(tags.counts, "silent", "waiting");
  const unchecked = total(balances.counts, "expired", "unchecked", "waiting");
  const shelved = upsetsOf(alarms.filter((alarm) => alarm.active && !isOpen(alarm))).length;
  const section = (name, text, ...rest) => [h("strong", null, h("a", { href: `#/${name}` }, text), ". "), rest];
  const [unwatched, { losses }] = [estimators.unwatched.map(unwatchedDoubt), estimators];
  return [
    lag > 0 &&
      doubt(
        "expired",
        "the data may be old",
        h("strong", null, `The newest data are ${duration(lag)} old by this computer’s clock. `),
        "Check the historian, and both clocks.",
      ),
    silent > 0 &&
      doubt(
        "expired",
        "data are missing",
        section("tags", `${are(silent, "tag")} without a current reading`, "Check the instrument and its sender."),
      ),
    losses &&
      doubt(
        "below_usual",
        "oxygen transfer is down",
        lead(losses.name, "is clearly below its baseline", losses.count),
        "Open it for the loss and its cost.",
      ),
    ...unwatched,
    unchecked > 0 &&
      doubt("blind", UNWATCHED.blind[0], section("balances", `${are(unchecked, "balance")} not checked just now`)),
    shelved > 0 &&
      doubt(
        "held",
        `${are(shelved, "alarm")} shelved`,
        section("alarms", `${are(shelved, "alarm")} shelved`, "What raised it is still there."),
      ),
  ].filter(Boolean);
}

function allWell({ estimators: { sights, stand_ins } }) {
  const narrow = Object.entries(stand_ins).map(([about, count]) => {
    const label = inSentence(own(app.plant.labels, about) ?? about);
    const who = count === sights.watching ? "Only" : `For ${count} of ${sights.watching} estimators, only`;
    return ` ${who} the ${label} is watched. It shows a sudden change, and may miss a slow one.`;
  });
  return ["No alarm is open, and every tag arrives.", narrow];
}

/** What came and went before this shift, or within a report's period, is no longer among the open ones. */
function lastCleared(alarms) {
  const last = alarms.find((alarm) => !alarm.active && !alarm.shelved_until);
  const text = last && `The last alarm was over by ${stamp(last.time)}. ${last.source}: ${alarmTitle(last)}. `;
  return last && h("p.said.quiet", null, text, h("a", { href: "#/alarms" }, "See the history"));
}

function headline(upsets, doubts) {
  if (app.lostAt || app.failure) return [icon("trouble"), "Not known: this page is not current"];
  if (upsets.length) {
    const worst = PRIORITIES.find((level) => upsets.some((upset) => upset.priority === level));
    const unseen = isReport || upsets.some((upset) => !upset.acknowledged);
    const count = upsets.length;
    const text = unseen ? `need${count === 1 ? "s" : ""} attention` : `${count === 1 ? "is" : "are"} still open`;
    return [priorityShape(worst), `${counted(count, "alarm")} ${text}`];
  }
  if (app.plant.problem) return [icon("trouble"), "Not known: the service is not ready"];
  if (doubts.length) return [icon("trouble"), `No open alarm, but ${doubts[0].brief}`];
  return [icon("ok"), "Nothing wrong is seen"];
}

/** `standing` has the answers for the `estimators`, `balances` and `tags`, and the `alarms` themselves. */
export function verdict(standing) {
  const [upsets, doubts] = [upsetsOf(standing.alarms.filter(isOpen)), doubtsOf(standing)];
  const calm = !(upsets.length || doubts.length || app.lostAt || app.failure || app.plant.problem);
  return h(
    "section.panel.first",
    { "aria-label": "Is anything wrong?" },
    h(
      "div.head",
      null,
      h("h2", null, headline(upsets, doubts)),
      upsets.length > MOST_UPSETS && h("a", { href: "#/alarms" }, `See all ${upsets.length}`),
    ),
    calm && h("p.said", null, allWell(standing)),
    !upsets.length && lastCleared(standing.alarms),
    upsets.length > 0 && alarmList(upsets.slice(0, MOST_UPSETS)),
    doubts.length > 0 &&
      h(
        "ul.doubts",
        null,
        doubts.map(({ mark, text }) => h("li", null, icon(mark), h("p", null, text))),
      ),
  );
}
