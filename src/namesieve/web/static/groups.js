import { get } from "./api.js";
import { titleOf } from "./catalogue.js";
import { applyChange, confirmChange, lockedNotice, toggle } from "./changes.js";
import { badge, button, card, checkbox, empty, facts, fill, form, h, lines, redrawing, select, showDialog } from "./dom.js";
import { controls, ruleLabel, rulesOf, timeBadges, whenText } from "./ruling.js";
import { timesEditor, timesText } from "./times.js";

export async function groupsPage(page) {
  const config = await get("config");
  const body = h("div.stack");
  const adding = !config.locked && button("button.primary.end", "New group", async () => newGroup(config, (await get("devices")).devices));
  fill(page, h("div.row", h("h1", "Groups"), adding), lockedNotice(config), body);
  const draw = redrawing(body, ({ report, names }) => [
    h("div.pair", report.groups.map((group) => groupCard(group, report, new Map(names), config))),
    h("div.pair", forEveryone(report, config), schedules(report, config)),
  ]);
  async function update() {
    const [report, { devices }] = await Promise.all([get("groups"), get("devices")]);
    const names = devices.filter(({ name }) => name).flatMap(({ client, aliases, name }) => [client, ...aliases].map((key) => [key, name]));
    draw({ report, names: names.sort() });
  }
  await update();
  return { update, seconds: 10 };
}

const usesList = (group, list) => !group.skip_lists.includes(list.source) && (!list.name || group.lists.includes(list.name));
const engines = (value) => (Array.isArray(value) ? value.join(", ") || "Off" : value ? "On" : "Off");

function groupCard(group, report, names, config) {
  const { name, bedtime } = group;
  const isDefault = name === "default";
  const title = isDefault ? "Everyone else" : name;
  const lists = report.lists.filter((list) => usesList(group, list));
  const target = { title, scope: { group: name }, bedtime };
  const rules = rulesOf(target, config);
  const chips = (items) => h("ul.chips", items);
  const actions = [
    !isDefault && !group.schedule && button("button", "Bedtime", () => editBedtime(group, config), { "aria-label": `Bedtime of ${title}` }),
    button("button", "Edit", async () => editGroup(group, title, report, (await get("devices")).devices, config), { "aria-label": `Edit ${title}` }),
  ];
  return h(
    "section.card.stack",
    { "aria-label": title },
    h("div.row", h("h2", title), bedtime?.is_on && badge("bedtime", "bedtime now"), timeBadges(target, config), !config.locked && h("div.row.end", actions)),
    facts([
      ["Devices", isDefault ? "All that are in no group" : !group.clients.length ? "None" : chips(group.clients.map((client) => h("li", { title: client }, names.get(client.toLowerCase()) ?? client)))],
      ["Lists", lists.length ? lists.map((list) => h("p", titleOf(list) ?? list.source, list.schedule && h("span.muted", ` during ${list.schedule}`))) : "None"],
      ["Rules", [rules.map((rule) => h("p", badge(rule.effect), " ", ruleLabel(rule), h("span.muted", ` ${whenText(rule)}`))), h("a", { href: `#/rules?${new URLSearchParams({ group: name })}` }, config.locked ? "See all rules" : "Add or remove")]],
      ["Safe search", engines(group.safe_search ?? report.safe_search)],
      !isDefault && !group.schedule && ["Bedtime", bedtime ? timesText(bedtime) : "None"],
      group.schedule && ["Applies", `Only during ${group.schedule}`],
      group.upstreams && ["Upstreams", h("a", { href: "#/upstreams" }, group.upstreams.join(", ") || "None")],
    ]),
    controls(target, config),
    bedtime?.missed.length > 0 && h("p.notice.small", `The bedtime does not cover ${bedtime.missed.join(", ")}. Save the bedtime again to mend that.`),
  );
}

/** Return the controls for a group's clients, and a function that gives them. */
function clientsEditor(clients, devices) {
  const text = h("textarea", { rows: 3, spellcheck: "false", autocapitalize: "none", placeholder: "192.168.1.64/28\n02:00:00:00:00:01\nname:*-ipad" }, clients.join("\n"));
  const pick = select({ "aria-label": "Add a known device" }, [["", "Add a known device…"], ...devices.map(({ client, name }) => [client, name ? `${name} (${client})` : client])]);
  pick.addEventListener("change", () => {
    text.value = [...new Set(lines(`${text.value}\n${pick.value}`))].join("\n");
    pick.value = "";
  });
  return [[h("label", "Devices, one a line: a MAC, an address, a network, id:NAME or name:PATTERN", text), devices.length > 0 && pick], () => lines(text.value)];
}

function newGroup(config, devices) {
  const [fields, clients] = clientsEditor([], devices);
  const save = ({ name }) => applyChange(config, { op: "add_group", name, clients: clients() }, `The group ${name} is made.`);
  showDialog("New group", form("form.stack", save, h("label", "Name", h("input", { name: "name", required: true, placeholder: "kids", autofocus: true })), fields, h("div.row", h("button.primary.end", "Save"))));
}

function editGroup(group, title, report, devices, config) {
  const { name } = group;
  const isDefault = name === "default";
  const [fields, clients] = clientsEditor(group.clients, devices);
  const box = (list) => checkbox({ checked: usesList(group, list) }, titleOf(list) ?? list.source, !list.name && h("span.muted.small", "This list is for everyone. Clear the box to exempt this group."));
  const lists = h("fieldset.stack", h("legend", "Lists"), report.lists.map(box), h("p.muted.small", "To give this group a list of its own, add one under Lists."));
  const safeSearch = select({}, [["null", `As for everyone (${engines(report.safe_search).toLowerCase()})`], ["true", "On"], ["false", "Off"], ...(Array.isArray(group.safe_search) ? [[JSON.stringify(group.safe_search), engines(group.safe_search)]] : [])]);
  safeSearch.value = JSON.stringify(group.safe_search);
  const bedtimes = report.groups.map(({ bedtime }) => bedtime?.name);
  const choices = report.schedules.filter((item) => item.name === group.schedule || !bedtimes.includes(item.name));
  const when = select({}, [["", "At all times"], ...choices.map((item) => [item.name, `During ${item.name}`])]);
  when.value = group.schedule ?? "";
  const save = () => {
    const boxes = lists.querySelectorAll("input");
    const chosen = report.lists.filter((list, n) => list.name && boxes[n].checked).map((list) => list.name);
    const skipped = report.lists.filter((list, n) => !list.name && !boxes[n].checked).map((list) => list.source);
    const change = { op: "set_group", name, lists: chosen, skip_lists: skipped, safe_search: JSON.parse(safeSearch.value), ...(!isDefault && { clients: clients(), schedule: when.value || null }) };
    return applyChange(config, change, "The group is saved.");
  };
  const remove = () => confirmChange(config, { op: "remove_group", name }, `Remove ${name}?`, "Its rules and its bedtime go with it. Its devices are then treated like everyone else.", "Remove the group", "The group is removed.");
  showDialog(
    title,
    form(
      "form.stack",
      save,
      !isDefault && fields,
      lists,
      h("div.row.fields", h("label.grow", "Safe search", safeSearch), !isDefault && !group.bedtime && choices.length > 0 && h("label.grow", "The group applies", when)),
      h("div.row", !isDefault && button("button", "Remove", remove), h("button.primary.end", "Save")),
    ),
  );
}

function editBedtime({ name, bedtime }, config) {
  const [controls, read] = timesEditor(bedtime);
  const set = (fields) => applyChange(config, { op: "set_bedtime", group: name, ...fields }, fields.times.length ? "The bedtime is saved." : "The bedtime is removed.");
  showDialog(
    `Bedtime of ${name}`,
    h("p.muted", "At these times every name is blocked for the group, but for local records and names that a rule allows at bedtime or for one device."),
    form("form.stack", () => set(read()), controls, h("div.row", bedtime && button("button", "No bedtime", () => set({ times: [] })), h("button.primary.end", "Save"))),
  );
}

function forEveryone(report, config) {
  const filter = (key, title, about) => toggle(config, engines(report[key]) !== "Off", (value) => ({ op: "set_filter", key, value }), title, about);
  return card(
    "For everyone",
    filter("safe_search", "Safe search", "Google, YouTube, Bing and DuckDuckGo hide adult results. A group can differ."),
    filter("block_bypass", "Bypass protection", "Tells Firefox and iCloud Private Relay to use this server."),
  );
}

function schedules(report, config) {
  const bedtimes = report.groups.map(({ bedtime }) => bedtime?.name);
  const isOnlyBedtime = ({ name }) => bedtimes.includes(name) && ![...report.groups, ...report.lists, ...config.rules].some(({ schedule }) => schedule === name);
  const rows = report.schedules.filter((item) => !isOnlyBedtime(item)).map((item) => {
    const edit = !config.locked && button("button", "Edit", () => editSchedule(item, report, config), { "aria-label": `Edit the schedule ${item.name}` });
    return h("li.row", h("div.grow", h("p", h("strong", item.name), " ", item.is_on && badge("ok", "now")), h("p.muted.small", timesText(item))), edit);
  });
  return h(
    "section.card.stack",
    h("div.row", h("h2", "Schedules"), !config.locked && button("button.end", "New schedule", () => editSchedule(null, report, config))),
    rows.length ? h("ul.items", rows) : empty("A schedule limits a rule, a list or a group to certain hours, such as games during homework."),
  );
}

function editSchedule(schedule, report, config) {
  const [controls, read] = timesEditor(schedule ?? { times: ["mon-fri 15:00-17:00"] });
  const save = ({ name = schedule.name }) => {
    if (!schedule && report.schedules.some((other) => other.name === name.trim())) throw new Error(`A schedule is named ${name} already.`);
    return applyChange(config, { op: "set_schedule", name, ...read() }, "The schedule is saved.");
  };
  const remove = () => applyChange(config, { op: "remove_schedule", name: schedule.name }, "The schedule is removed.");
  const naming = !schedule && h("label", "Name", h("input", { name: "name", required: true, placeholder: "homework", autofocus: true }));
  showDialog(schedule?.name ?? "New schedule", form("form.stack", save, naming, controls, h("div.row", schedule && button("button", "Remove", remove), h("button.primary.end", "Save"))));
}
