// Where answers come from: the service's API, or those that a report carries within itself.

const embedded = document.getElementById("report");
const answers = embedded && new Map(Object.entries(JSON.parse(embedded.textContent)));
const PATIENCE = 15_000; // ms
const COMMAND_PATIENCE = 40_000; // longer than the service itself waits

export const isReport = Boolean(answers);

/** The service answered, and said no. */
export class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** `path` is a list of its parts. From a report, a history comes whole, whatever the period. */
export async function get(path, query = {}, patience = PATIENCE) {
  if (isReport) return fromReport(path, query);
  const given = Object.entries(query).filter(([, value]) => value != null && value !== "");
  const search = given.length ? `?${new URLSearchParams(given)}` : "";
  return request(`api/${path.map(encodeURIComponent).join("/")}${search}`, {}, patience);
}

export function post(command, fields, token) {
  const headers = { "Content-Type": "application/json", ...(token && { Authorization: `Bearer ${token}` }) };
  return request(`api/command/${command}`, { method: "POST", headers, body: JSON.stringify(fields) }, COMMAND_PATIENCE);
}

async function request(address, options, patience) {
  const response = await fetch(address, { ...options, signal: AbortSignal.timeout(patience) });
  if (response.ok) return response.json();
  const answer = await response.json().catch(() => ({}));
  throw new Refusal(response.status, answer.error ?? `the answer had the status ${response.status}.`);
}

function fromReport(path, { search = "", offset = 0, before, limit }) {
  const answer = answers.get(path.join("/"));
  if (!answer) throw new Refusal(404, `this report has nothing named “${path.at(-1)}”.`);
  const matches = (text) => text.toLowerCase().includes(search.toLowerCase());
  if (answer.items) {
    const found = answer.items.filter((item) => matches(item.name));
    return { ...answer, total: found.length, items: found.slice(offset, offset + limit) };
  }
  if (answer.records) {
    const found = answer.records.filter((alarm) => matches(`${alarm.source}/${alarm.name}`));
    const end = (before ?? 0) + limit;
    const next = end < found.length ? end : null;
    return { records: found.slice(before ?? 0, end), next, cutShort: answer.next !== null };
  }
  return answer;
}
