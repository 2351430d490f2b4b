// A chart that can be read with a mouse, a finger or the keyboard. Beyond what plot.js draws, its `spec` has a
// `title`, a `subtitle` and a `unit`, and optionally `remark(index)` and the `period` that it zooms.

import { alarmTitle } from "./alarm-words.js";
import { h, render } from "./dom.js";
import { layOut, legend, plot } from "./plot.js";
import { priorityShape } from "./symbols.js";
import { timeAxis } from "./time.js";
import { plainUnit } from "./units.js";
import { doubtOf, figure, range, withUnit } from "./words.js";

const LEAST_DRAG = 8; // px
const MOST_ALARMS = 3;

export const chart = (spec) => h("trend-chart", { key: spec.title, spec: { axis: timeAxis, height: 190, ...spec } });

class TrendChart extends HTMLElement {
  #spec;
  #layout;
  #drawing;
  #width = 0;
  #cursor = null; // a place rather than an index, so that it stays put as new points come
  #drag = null; // its two ends, in pixels
  #resizing = new ResizeObserver(() => this.clientWidth !== this.#width && requestAnimationFrame(() => this.#draw()));

  connectedCallback() {
    this.#resizing.observe(this);
  }

  disconnectedCallback() {
    this.#resizing.disconnect();
  }

  set spec(spec) {
    this.#spec = spec;
    // Measuring the width must wait until the whole view is in place.
    queueMicrotask(() => this.#draw());
  }

  #draw() {
    this.#width = this.clientWidth;
    if (this.#width < 100) return;
    this.#layout = layOut(this.#spec, this.#width);
    this.#drawing = { plot: plot(this.#spec, this.#layout), legend: legend(this.#spec, this.#layout) };
    this.#show();
  }

  #show() {
    const { title, subtitle, unit, height, x, period } = this.#spec;
    const { top, bottom, across, up } = this.#layout;
    const index = this.#nearest(this.#cursor);
    const at = index === null ? null : across(x[index]);
    const dot = ({ values }) => values[index] !== null && h("circle.cursor", { cx: at, cy: up(values[index]), r: 3.5 });
    const [start, end] = [...(this.#drag ?? [])].sort((a, b) => a - b);
    const surface = {
      tabindex: 0,
      role: "application",
      "aria-roledescription": "chart",
      "aria-label": `${title}. The arrow keys read its values${period ? ", and plus and minus zoom" : ""}.`,
      onpointerdown: (event) => this.#press(event),
      onpointermove: (event) => this.#point(event),
      onpointerup: () => this.#release(),
      onpointercancel: () => this.#leave(),
      onpointerleave: (event) => event.pointerType === "mouse" && this.#leave(),
      onkeydown: (event) => this.#key(event),
      // A blur can come in the middle of a rendering.
      onblur: () => queueMicrotask(() => document.activeElement?.parentNode !== this && this.#leave()),
    };
    render(
      this,
      h(
        "div.caption",
        null,
        h("h3", null, title, h("small", null, [subtitle, plainUnit(unit)].filter(Boolean).join(", "))),
        h("ul.legend", null, this.#drawing.legend),
      ),
      h(
        "div.surface",
        surface,
        h(
          "svg",
          { width: this.#width, height, "aria-hidden": "true" },
          this.#drawing.plot,
          this.#drag && h("rect.selection", { x: start, y: top, width: end - start, height: bottom - top }),
          at !== null && [h("path.cursor", { d: `M${at} ${top}V${bottom}` }), this.#spec.series.map(dot)],
        ),
        h(
          "div.readout",
          { "aria-live": "polite", class: at > this.#width / 2 && "left" },
          at !== null && this.#readout(index),
        ),
      ),
    );
  }

  #readout(index) {
    const { x, axis, series, band, unit, remark, alarms = [] } = this.#spec;
    const limits = band && { low: band.low[index], high: band.high[index] };
    const row = (label, text) => h("div.row", null, h("span", null, label), " ", h("b", null, withUnit(text, unit)));
    const active = alarms.filter(({ raised, cleared }) => raised <= x[index] && x[index] <= (cleared ?? Infinity));
    const said = remark?.(index);
    return [
      h("strong", null, axis.describe(x[index])),
      [...series].reverse().map(({ label, values }) => row(label, figure(values[index], limits && doubtOf(limits)))),
      limits && row(band.label, range(limits)),
      said && h("p", null, said),
      active
        .slice(0, MOST_ALARMS)
        .map((alarm) => h("p", null, priorityShape(alarm.priority), ` ${alarm.source}: ${alarmTitle(alarm)}`)),
    ];
  }

  #nearest(place) {
    const [{ x }, { shown }] = [this.#spec, this.#layout];
    if (place === null || !shown.length) return null;
    return shown.reduce((best, k) => (Math.abs(x[k] - place) < Math.abs(x[best] - place) ? k : best));
  }

  #pixel(event) {
    const { left, right } = this.#layout;
    return Math.min(Math.max(event.clientX - this.getBoundingClientRect().left, left), right);
  }

  /** A finger that slides reads the values, so only a mouse drags to zoom. */
  #press(event) {
    if (this.#spec.period && event.pointerType === "mouse" && event.button === 0) {
      this.#drag = [this.#pixel(event), this.#pixel(event)];
      event.currentTarget.setPointerCapture(event.pointerId);
    }
    this.#point(event);
  }

  #point(event) {
    if (this.#drag) this.#drag[1] = this.#pixel(event);
    this.#cursor = this.#layout.placeAt(this.#pixel(event));
    this.#show();
  }

  #release() {
    const ends = this.#drag?.sort((a, b) => a - b);
    this.#drag = null;
    if (ends && ends[1] - ends[0] >= LEAST_DRAG) this.#spec.period.select(...ends.map(this.#layout.placeAt));
    this.#show();
  }

  #leave() {
    this.#cursor = this.#drag = null;
    this.#show();
  }

  #key(event) {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    const [{ x, period }, { shown }] = [this.#spec, this.#layout];
    const now = this.#nearest(this.#cursor);
    const moveTo = (index) => (this.#cursor = x[Math.min(Math.max(index, shown[0]), shown.at(-1))] ?? null);
    const step = (count) => moveTo(now === null ? Infinity : now + count * (event.shiftKey ? 10 : 1));
    const zoomIn = () => period?.zoom(0.5, this.#cursor);
    const action = {
      ArrowLeft: () => step(-1),
      ArrowRight: () => step(1),
      Home: () => moveTo(0),
      End: () => moveTo(Infinity),
      Escape: () => this.#leave(),
      "+": zoomIn,
      "=": zoomIn,
      "-": () => period?.zoom(2, this.#cursor),
    }[event.key];
    if (!action) return;
    event.preventDefault();
    action();
    this.#show();
  }
}

customElements.define("trend-chart", TrendChart);
