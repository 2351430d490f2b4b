// An alarm in an operator's words: what is wrong, since when, and what to check.

import { app } from "./app.js";
import { duration, stamp } from "./time.js";
import { withPlainUnits } from "./units.js";
import { capital, own } from "./words.js";

/** By name: the section that shows its source, and its title. Any other alarm is an estimator's, about a value. */
const KNOWN = {
  no_data: [null, "No data arrive"],
  clock: [null, "The samples’ clock stepped back"],
  store_full: [null, "The store cannot be written"],
  store_damaged: [null, "The store was damaged"],
  frozen: ["tags", "The reading is frozen"],
  out_of_range: ["tags", "The reading is out of range"],
  bad_quality: ["tags", "The reading is marked as bad"],
  stale: ["tags", "No readings arrive"],
  meter: ["balances", "The meters disagree"],
  model: ["estimators", "The model does not follow the data"],
  do_probe: ["estimators", "The DO probe is in doubt"],
};

export const sectionOf = ({ name }) => (own(KNOWN, name) ?? ["estimators"])[0];

/** Above zero for a rise, and NaN where the record does not say. */
const change = ({ details }) => details?.now - (details?.before ?? details?.baseline);

/** A sudden gain in oxygen transfer, whether it was first seen as that or as less air. */
export function suggestsCleaning(alarm) {
  const { active, name, details } = alarm;
  const lessAir = name === "air_demand_fall" && details?.changed === "kla_ref";
  return active && (lessAir || (name === "kla_ref_shift" && change(alarm) > 0));
}

export function alarmTitle(alarm) {
  const { name, about } = alarm;
  if (own(KNOWN, name)) return KNOWN[name][1];
  const way = (fall, rise, either) => (change(alarm) < 0 ? fall : change(alarm) > 0 ? rise : either);
  const verbs = {
    shift: way("has fallen", "has risen", "has changed"),
    drift: `is slowly ${way("falling", "rising", "changing")}`,
    low: "is below its alarm limit",
    high: "is above its alarm limit",
    fall: "is lower than usual",
    rise: "is higher than usual",
  };
  const verb = about && own(verbs, name.slice(about.length + 1));
  return verb ? `${own(app.plant.labels ?? {}, about) ?? about} ${verb}` : capital(name.replaceAll("_", " "));
}

/** What was seen, and what to check. A record of an earlier release has the two only as one message. */
export function alarmText({ message, check }) {
  const start = check ? message.lastIndexOf(check) : message.search(/(?<=\. )Check /);
  const [seen, advice] = start < 0 ? [message, check] : [message.slice(0, start), message.slice(start)];
  return { seen: withPlainUnits(seen.trim()), check: advice && withPlainUnits(advice) };
}

export const raisedAt = ({ id }) => id.split("/").at(-1);

/** As in "2025-03-07 07:15, for 3 h 5 min", up to the plant's time. */
export function sinceText(time) {
  const length = Date.parse(app.plant.time) - Date.parse(time);
  return `${stamp(time)}${length >= 60_000 ? `, for ${duration(length - (length % 60_000))}` : ""}`;
}

export function alarmSince(alarm) {
  const onset = alarm.details?.onset;
  if (onset) return sinceText(onset);
  const earlier = alarm.name.endsWith("_drift") ? "It built up slowly before that." : "It may have begun earlier.";
  return `${sinceText(raisedAt(alarm))}. ${earlier}`;
}
