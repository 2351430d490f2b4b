// What the page knows of the plant, and the loop that keeps the open view current.

import { h, render } from "./dom.js";
import { drawFrame } from "./frame.js";
import { Refusal, get, isReport } from "./source.js";
import { setZone } from "./time.js";
import { capital } from "./words.js";

const POLL = 2000; // ms
const SIMULATED_POLL = 1000;
const POLL_PATIENCE = 8000;

const main = document.querySelector("main");

/** `lostAt` is when the service stopped answering, and `failure` why the view could not be brought up to date. */
export const app = { plant: null, lostAt: null, failure: null, section: "", title: "" };

let view, data;
let turn = 0;
let loading = false;
let loadedFor = null; // the plant's answer that the view is up to date with

/** A view has a `title`, a `load` that gives its data, and a `draw` that gives its elements from those. */
export function open(section, next) {
  [view, data, loadedFor] = [next, null, null];
  Object.assign(app, { section, title: next.title, failure: null });
  redraw();
  return refresh();
}

export function redraw() {
  drawFrame(app);
  const absent = app.lostAt || app.failure ? "There is nothing to show until the service answers." : "Loading…";
  if (!data) render(main, h("p.empty", null, absent));
  else if (data.missing) render(main, h("h1", null, "Not found"), h("p", null, data.missing));
  else render(main, view.draw(data));
}

export async function refresh() {
  if (!app.plant) return;
  const mine = ++turn;
  const standing = JSON.stringify(app.plant);
  let [loaded, failure] = [data, null];
  loading = true;
  try {
    loaded = await view.load();
  } catch (error) {
    if (error.status === 404) loaded = { missing: capital(error.message) };
    else failure = explain(error);
  }
  if (mine !== turn) return;
  [data, app.failure, loadedFor, loading] = [loaded, failure, failure ? null : standing, false];
  redraw();
}

export const explain = (error) => (error instanceof Refusal ? capital(error.message) : "The service did not answer.");

export async function poll() {
  try {
    const plant = await get(["plant"], {}, POLL_PATIENCE);
    setZone(plant.timezone);
    // What is on the page stays marked as old until it has been loaded anew.
    if (app.lostAt) [app.failure, loadedFor] = ["The service is back.", null];
    Object.assign(app, { plant, lostAt: null });
    drawFrame(app);
    // A revision starts again with the service, and ages grow without one, so any change counts.
    if (!loading && loadedFor !== JSON.stringify(plant)) refresh();
  } catch (error) {
    Object.assign(app, { lostAt: app.lostAt ?? Date.now(), failure: explain(error) });
    redraw();
  }
}

export async function keepPolling() {
  await poll();
  if (!isReport) setTimeout(keepPolling, app.plant?.simulated ? SIMULATED_POLL : POLL);
}
