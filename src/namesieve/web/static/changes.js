// Making a change to the config, with or without a look at its effect first.
import { get, post } from "./api.js";
import { badge, button, checkbox, closeDialog, h, showDialog, toast } from "./dom.js";
import { clientLabel, counted, number } from "./format.js";

const EFFECTS = [
  ["blocked", "blocked", "newly blocked"],
  ["unblocked", "allow", "unblocked"],
  ["local", "local", "answered locally"],
  ["routed", "route", "routed elsewhere"],
  ["refused", "refused", "refused"],
];

export const lockedNotice = (config) => config.locked && h("p.notice", config.follows ? ["Changes are made on ", h("a", { href: `${config.follows}/${location.hash}` }, "the first server"), "."] : config.locked);

export const applyChange = (config, change, doneText) => writeConfig(config, "change", { change }, doneText);

export async function writeConfig(config, route, body, doneText) {
  try {
    doneText = (await post(route, { ...body, revision: config.revision })).warning ?? doneText;
  } catch (error) {
    const revision = error.status === 409 ? (await get("config")).revision : config.revision;
    if (revision !== config.revision && body.change?.op.startsWith("set_")) {
      // Such a form holds whole values, so saving it again would drop the other edit.
      closeDialog();
      dispatchEvent(new Event("config-changed"));
      throw new Error("The config has changed meanwhile, so nothing was saved. The page now shows it as it is; make your change again.");
    }
    config.revision = revision; // what was typed stays, and the next try adds to the file as it is now
    throw error;
  }
  closeDialog();
  toast(doneText);
  dispatchEvent(new Event("config-changed"));
}

/** For a switch that applies at once. It goes back if the change is refused. */
export function toggle(config, isOn, change, title, about) {
  const onchange = ({ target }) =>
    applyChange(config, change(target.checked), `${title} is ${target.checked ? "on" : "off"}.`).catch((error) => {
      target.checked = isOn;
      toast(error.message);
    });
  return checkbox({ checked: isOn, disabled: Boolean(config.locked), onchange }, title, h("span.muted.small", about));
}

export function confirmChange(config, change, title, text, verb, doneText) {
  showDialog(title, h("p", text), h("div.row", button("button.end", "Cancel", closeDialog), button("button.danger", verb, () => applyChange(config, change, doneText))));
}

export async function previewChange(config, change, title, verb, doneText) {
  const { list, replay } = await post("preview", { change });
  const summary = replay.queries
    ? `${number(replay.changed)} of the last ${counted(replay.queries, "query", "queries")} would have been answered differently.`
    : "No query is logged yet, so there is nothing to compare.";
  showDialog(
    title,
    list && h("p.muted", `It has ${counted(list.rules, "rule")} in ${list.syntax} syntax, and ${counted(list.skipped, "line")} to skip.`),
    h("p.reason", summary),
    EFFECTS.filter(([key]) => replay[key].count).map(([key, tone, text]) => effect(replay[key], badge(tone, text), replay.client_names)),
    h("div.row", button("button.end", "Cancel", closeDialog), button("button.primary", verb, () => applyChange(config, change, doneText))),
  );
}

function effect(change, label, names) {
  const clients = Object.keys(change.clients);
  const shown = change.names.slice(0, 8);
  return h(
    "section.stack",
    h("p.row", label, h("span.muted.small", `${counted(change.distinct_names, "name")}, asked by ${counted(clients.length, "client")}`)),
    h("ul.items", shown.map((entry) => h("li.row", h("div.grow", entry.name, h("p.muted.small", entry.clients.slice(0, 4).map((client) => clientLabel(client, names[client])).join(", "))), h("span.number", number(entry.count))))),
    change.distinct_names > shown.length && h("p.muted.small", `and ${number(change.distinct_names - shown.length)} more`),
  );
}
