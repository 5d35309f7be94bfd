// Elements and numbers. Text only ever enters the page as text nodes, never as markup.

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else if (value != null) node.setAttribute(name, value);
  }
  node.append(...present(children));
  return node;
}

const present = (children) => children.flat(3).filter((child) => child || child === 0);
const el = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const FORMATS = [0, 1, 2].map(
  (digits) => new Intl.NumberFormat("en-US", { minimumFractionDigits: digits, maximumFractionDigits: digits }),
);
const number = (value, digits = 0) => FORMATS[digits].format(value);
const counted = (count, thing) => `${number(count)} ${thing}${count === 1 ? "" : "s"}`;
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const radians = (degrees) => (degrees * Math.PI) / 180;
const apart = (first, second) => Math.abs(((((first - second) % 360) + 540) % 360) - 180);

/** Attributes that make anything act as a button does. */
function pressable(act) {
  const onkeydown = (event) => {
    if (event.key !== "Enter" && event.key !== " ") return;
    event.preventDefault();
    act();
  };
  return { tabindex: 0, onclick: act, onkeydown };
}

/** A row of buttons of which one is down. Returns a function that presses one. */
function makeSwitch(holder, names, onChoose) {
  const press = (chosen) => {
    buttons.forEach((button, index) => button.setAttribute("aria-pressed", index === chosen));
    onChoose(chosen);
  };
  const buttons = names.map((name, index) =>
    el("button", { "aria-pressed": index === 0, onclick: () => press(index) }, name),
  );
  holder.replaceChildren(...buttons);
  return press;
}
