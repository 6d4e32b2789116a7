// Elements are built from nodes and text alone, so nothing from the network can become markup.

const SVG_TAGS = new Set(["svg", "rect", "line", "title"]);

/** h("p.muted", {title: "…"}, "text", child, [more]); the attributes may be left out. */
export function h(selector, ...rest) {
  const [tag, ...classes] = selector.split(".");
  const element = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  element.classList.add(...classes);
  const attributes = rest[0]?.constructor === Object ? rest.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value !== false && value != null) element.setAttribute(name, value === true ? "" : value);
  }
  return fill(element, ...rest);
}

export function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter((child) => child || child === 0));
  return element;
}

export const badge = (word, text = word) => h(`span.badge.${word}`, text);
export const empty = (...text) => h("p.empty", text);
export const card = (title, ...body) => h("section.card.stack", h("h2", title), body);
export const facts = (rows) => h("dl.facts", rows.filter(Boolean).map(([term, value]) => [h("dt", term), h("dd", value)]));
export const select = (attributes, choices) => h("select", attributes, choices.map(([value, text]) => h("option", { value }, text)));
export const checkbox = (attributes, ...text) => h("label.check", h("input", { type: "checkbox", ...attributes }), h("span", text));
export const lines = (text) => text.split("\n").map((line) => line.trim()).filter(Boolean);

/** Drawing it again would lose the keyboard's place, or a click that has begun. */
export const isInUse = (element) => element.querySelector(":focus-visible, :active");

/** Draw only what is new. */
export function redrawing(element, draw) {
  let shown;
  return (data) => {
    const text = JSON.stringify(data);
    if (text === shown || isInUse(element)) return;
    shown = text;
    fill(element, draw(data));
  };
}

/** A button whose action may take time or fail. */
export function button(selector, text, action, attributes = {}) {
  const element = h(selector, { type: "button", ...attributes, onclick: () => attempt(element, action) }, text);
  return element;
}

export function form(selector, action, ...children) {
  const element = h(selector, children);
  element.addEventListener("submit", (event) => {
    event.preventDefault();
    attempt(event.submitter ?? element, () => action(Object.fromEntries(new FormData(element))));
  });
  return element;
}

/** A failure is shown in the nearest .error, or else as a toast. */
async function attempt(control, action) {
  const note = control.closest("dialog, .card")?.querySelector(".error[role=alert]");
  const hadFocus = control === document.activeElement;
  note?.replaceChildren();
  const outcome = Promise.resolve().then(action);
  // Only a slow action disables its control, since that takes the focus away.
  const timer = setTimeout(() => (control.disabled = true), 150);
  try {
    await outcome;
  } catch (error) {
    if (note?.isConnected && !note.closest("dialog:not([open])")) fill(note, error.message).scrollIntoView({ block: "nearest" });
    else toast(error.message);
  } finally {
    clearTimeout(timer);
    control.disabled = false;
    if (hadFocus && document.activeElement === document.body) control.focus();
  }
}

export const errorNote = () => h("p.error", { role: "alert" });

let toastTimer;
export function toast(text) {
  const element = fill(document.querySelector("#toast"), text);
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => fill(element), 6000);
}

const dialog = document.querySelector("#dialog");
dialog.addEventListener("click", (event) => event.target === dialog && dialog.close());
export const closeDialog = () => dialog.close();

export function showDialog(title, ...body) {
  const close = button("button.quiet.end", "Close", closeDialog);
  fill(dialog, h("div.stack", h("header.row", h("h2", { id: "dialog-title" }, title), close), body, errorNote()));
  if (!dialog.open) dialog.showModal();
}
