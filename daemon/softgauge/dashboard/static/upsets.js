// One upset is one alarm, with its later signs folded under it. concerns.py counts them by the same rule.

export const PRIORITIES = ["high", "medium", "low"];

export const isOpen = (alarm) => alarm.active && !alarm.shelved_until;

/** A fold must not hide an alarm that asks for more attention than the first. */
const covers = (first, alarm) =>
  isOpen(first) === isOpen(alarm) &&
  PRIORITIES.indexOf(first.priority) <= PRIORITIES.indexOf(alarm.priority) &&
  (alarm.acknowledged || !first.acknowledged);

/** In their order, each with those of `alarms` that are `folded` under it. */
export function upsetsOf(alarms) {
  const upsets = new Map(alarms.map((alarm) => [alarm.id, { ...alarm, folded: [] }]));
  for (const alarm of alarms) {
    const first = upsets.get(alarm.folded_under);
    if (!first || first.folded_under || !covers(first, alarm)) continue;
    first.folded.push(alarm);
    upsets.delete(alarm.id);
  }
  return [...upsets.values()];
}
