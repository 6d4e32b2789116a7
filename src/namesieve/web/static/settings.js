// The password, backups, and the history of the config.
import { get, post, upload } from "./api.js";
import { lockedNotice, writeConfig } from "./changes.js";
import { badge, button, card, closeDialog, empty, errorNote, fill, form, h, showDialog, toast } from "./dom.js";
import { followersCard } from "./following.js";
import { moment } from "./format.js";

export async function settingsPage(page) {
  const [config, { changes }] = await Promise.all([get("config"), get("history")]);
  const { element, update } = await followersCard();
  fill(page, h("h1", "Settings"), changes[0]?.is_in_force !== false && lockedNotice(config), h("div.pair", passwordCard("Password", config), backupCard()), element, historyCard(changes, config));
  return { update, seconds: 3 };
}

export function passwordCard(title, config) {
  const field = (label, name) => h("label.grow", label, h("input", { name, type: "password", required: true, minlength: 8, autocomplete: "new-password" }));
  async function save({ password, again }) {
    if (password !== again) throw new Error("The two passwords differ.");
    await post("password", { password });
    toast("The password is set. Other browsers are logged out.");
    dispatchEvent(new Event("config-changed"));
  }
  return card(
    title,
    config.has_password ? h("p", badge("ok", "set"), " Changing it logs out every other browser.") : h("p.muted", "With a password, you can log in from any phone or computer."),
    form(
      "form.row.fields",
      save,
      h("input", { autocomplete: "username", value: "namesieve", hidden: true }), // for password managers
      field("New password", "password"),
      field("The same again", "again"),
      h("button.primary", config.has_password ? "Change password" : "Set password"),
    ),
    errorNote(),
  );
}

function backupCard() {
  const picker = h("input", { type: "file", accept: ".zip", hidden: true, onchange: () => confirmRestore(picker) });
  return card(
    "Backup",
    h("p.muted", "One zip with the config, the files that it names and the password's hash. It may hold private keys, so keep it safe."),
    h("div.row", button("button.primary", "Download a backup", download), button("button", "Restore a backup", () => picker.click()), picker),
    errorNote(),
  );
}

async function download() {
  const href = URL.createObjectURL(await get("backup"));
  h("a", { href, download: `namesieve-${new Date().toLocaleDateString("sv")}.zip` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

function confirmRestore(picker) {
  const [file] = picker.files;
  picker.value = ""; // so that the same file can be chosen again
  async function restore() {
    const { notes, warning } = await upload("restore", file);
    showDialog("The backup is restored", warning && h("p.notice", warning), h("ul.items", notes.map((note) => h("li", `${note[0].toUpperCase()}${note.slice(1)}.`))));
    dispatchEvent(new Event("config-changed"));
  }
  showDialog(
    `Restore ${file.name}?`,
    h("p", "It replaces the config, the files that it names, and the password. The history can undo the change of the config."),
    h("div.row", button("button.end", "Cancel", closeDialog), button("button.danger", "Restore", restore)),
  );
}

function historyCard(changes, config) {
  const items = changes.map((change) => {
    const undo = () => writeConfig(config, "undo", { id: change.id }, "The change is undone.");
    const lines = change.diff.split("\n").map((line) => h(`span.${{ "+": "added", "-": "removed", "@": "muted" }[line[0]] ?? "same"}`, line));
    return h(
      "li.row",
      h("div.grow", h("p", !change.is_in_force && [badge("wrong", "not in force"), " "], change.summary), h("details", h("summary", change.time ? moment(new Date(change.time * 1000)) : "Now", ", show the lines"), h("pre.reason.diff", lines))),
      (!config.locked || !change.is_in_force) && button("button", "Undo", undo, { "aria-label": `Undo: ${change.summary}` }),
    );
  });
  return card("History", errorNote(), items.length ? h("ul.items.history", items) : empty("No changes yet. Those made here and by hand will be listed."));
}
