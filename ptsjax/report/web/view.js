// The part of the ground that the map shows, and the gestures that move it.

const CLOSEST = 12; // pixels to a metre
const CLICK_PX = 5;

class View {
  x = 0;
  y = 0;
  scale = 1;
  width = 1;
  height = 1;
  untouched = true;

  /** `points` are what "All" shows, `margin` pixels from the edge. `on` has the callbacks move, click and hover. */
  constructor(surface, points, margin, on) {
    Object.assign(this, { surface, points, margin, on });
    this.listenToPointers();
    surface.addEventListener("wheel", (event) => {
      event.preventDefault();
      const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
      this.zoom(Math.exp(-clamp(pixels, -240, 240) / 300), event.offsetX, event.offsetY);
    }, { passive: false });
    surface.addEventListener("dblclick", (event) => this.zoom(2, event.offsetX, event.offsetY));
    surface.addEventListener("keydown", (event) => {
      const step = { ArrowLeft: [80, 0], ArrowRight: [-80, 0], ArrowUp: [0, 80], ArrowDown: [0, -80] }[event.key];
      const factor = { "+": 2, "=": 2, "-": 0.5 }[event.key];
      if ((!step && !factor) || event.ctrlKey || event.metaKey || event.altKey) return;
      event.preventDefault();
      if (step) this.pan(...step);
      else this.zoom(factor);
    });
    byId("zoom-in").onclick = () => this.zoom(2);
    byId("zoom-out").onclick = () => this.zoom(0.5);
    byId("zoom-all").onclick = () => this.showAll();
  }

  listenToPointers() {
    const { surface } = this;
    const down = new Map();
    let travelled = 0;
    surface.onpointerdown = (event) => {
      if (event.button) return;
      surface.setPointerCapture(event.pointerId);
      travelled = down.size ? Infinity : 0;
      down.set(event.pointerId, [event.offsetX, event.offsetY]);
    };
    surface.onpointermove = ({ pointerId, offsetX: x, offsetY: y }) => {
      if (!down.has(pointerId)) return this.on.hover(x, y);
      const [lastX, lastY] = down.get(pointerId);
      const other = [...down].find(([id]) => id !== pointerId)?.[1];
      down.set(pointerId, [x, y]);
      travelled += Math.hypot(x - lastX, y - lastY);
      if (travelled < CLICK_PX) return;
      this.pan((x - lastX) / down.size, (y - lastY) / down.size);
      if (!other) return;
      const span = (px, py) => Math.hypot(px - other[0], py - other[1]) + 1;
      this.zoom(span(x, y) / span(lastX, lastY), (x + other[0]) / 2, (y + other[1]) / 2);
    };
    surface.onpointerup = (event) => {
      if (down.delete(event.pointerId) && travelled < CLICK_PX) this.on.click(event.offsetX, event.offsetY);
    };
    surface.onpointercancel = (event) => down.delete(event.pointerId);
    surface.onpointerleave = () => this.on.hover(NaN, NaN);
  }

  toScreen([x, y]) {
    return [this.width / 2 + (x - this.x) * this.scale, this.height / 2 - (y - this.y) * this.scale];
  }

  shows([x, y], margin = 0) {
    return x > -margin && y > -margin && x < this.width + margin && y < this.height + margin;
  }

  /** Makes a context draw in metres, with north up. */
  onGround(context) {
    context.translate(...this.toScreen([0, 0]));
    context.scale(this.scale, -this.scale);
  }

  resize(width, height) {
    Object.assign(this, { width, height });
    if (this.untouched) this.showAll();
  }

  showAll() {
    const [left, bottom, right, top] = boundsOf(this.points.flat());
    const room = (pixels) => pixels - Math.min(2 * this.margin, pixels / 3);
    const scale = Math.min(room(this.width) / (right - left), room(this.height) / (top - bottom), 2);
    this.farthest = Math.min(scale / 4, 0.2);
    this.goTo([(left + right) / 2, (bottom + top) / 2], scale);
    this.untouched = true;
  }

  goTo([x, y], scale) {
    Object.assign(this, { x, y, scale, untouched: false });
    this.on.move();
  }

  pan(right, down) {
    this.goTo([this.x - right / this.scale, this.y + down / this.scale], this.scale);
  }

  /** The ground under the given pixel stays there. */
  zoom(factor, x = this.width / 2, y = this.height / 2) {
    const scale = clamp(this.scale * factor, this.farthest, CLOSEST);
    const shift = 1 / this.scale - 1 / scale;
    this.goTo([this.x + (x - this.width / 2) * shift, this.y - (y - this.height / 2) * shift], scale);
  }

  drawScaleBar(bar) {
    const most = 110 / this.scale;
    const power = 10 ** Math.floor(Math.log10(most));
    const metres = power * ([5, 2].find((step) => step * power <= most) ?? 1);
    bar.style.width = `${metres * this.scale}px`;
    bar.textContent = metres < 1000 ? `${metres} m` : `${metres / 1000} km`;
  }
}

/** Left, bottom, right and top of x, y, x, y, ... */
function boundsOf(flat, start = [Infinity, Infinity, -Infinity, -Infinity]) {
  if (!flat.length) return [0, 0, 0, 0];
  const bounds = [...start];
  flat.forEach((value, at) => {
    bounds[at % 2] = Math.min(bounds[at % 2], value);
    bounds[2 + (at % 2)] = Math.max(bounds[2 + (at % 2)], value);
  });
  return bounds;
}
