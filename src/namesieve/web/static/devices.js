import { get, post } from "./api.js";
import { applyChange, lockedNotice } from "./changes.js";
import { badge, button, closeDialog, empty, facts, fill, form, h, isInUse, select, showDialog, toast } from "./dom.js";
import { duration, moment, number } from "./format.js";
import { timeBadges } from "./ruling.js";

export const PAUSES = [["1m", "1 minute"], ["5m", "5 minutes"], ["30m", "30 minutes"], ["2h", "2 hours"]];

const MAX_ROWS = 200;
const NEW_GROUP = "\n"; // no group has this name
const SOURCES = { config: "the config", lease: "its DHCP lease", record: "a local record", ptr: "a reverse look-up" };

const titleOf = (device) => device.name ?? (device.id ? device.client : (device.address ?? device.client));
export const keysOf = (device) => [device.address, device.mac, device.id && `id:${device.id}`].filter(Boolean);
export const targetOf = (device) => ({ title: titleOf(device), scope: { device: device.client, aliases: [...device.aliases, device.is_linked && device.mac].filter(Boolean) }, keys: [device.client, device.mac, ...device.addresses].filter(Boolean) });

export async function devicesPage(page) {
  const config = await get("config");
  const body = h("div.stack");
  const search = h("input.end", { type: "search", placeholder: "Search devices", "aria-label": "Search devices", autocapitalize: "none", oninput: draw });
  fill(page, h("div.row", h("h1", "Devices"), search), lockedNotice(config), body);

  let report;
  function draw() {
    const text = search.value.trim().toLowerCase();
    const found = report.devices.filter((device) => [device.name, device.group, ...device.addresses, ...keysOf(device)].join("\n").toLowerCase().includes(text));
    // By name, since the order of their last queries would move a row from under the pointer.
    const rows = found.slice(0, MAX_ROWS).sort((a, b) => !a.name - !b.name || titleOf(a).localeCompare(titleOf(b), "en", { numeric: true }));
    const nothing = text ? empty("No device matches.") : empty("No device has asked yet. ", h("a", { href: "#/start" }, "Point your router at this server."));
    fill(
      body,
      report.problems.map((problem) => h("p.notice", problem)),
      report.pauses.filter(({ client }) => !report.devices.some((device) => [...device.addresses, ...keysOf(device)].includes(client))).map((pause) => otherPause(pause, update)),
      config.masks_clients && h("p.notice", "The query log masks its clients, so it cannot tell what one device asked."),
      h("section.card", rows.length ? h("ul.items", rows.map((device) => row(device, report.now, config, update))) : nothing),
      found.length > MAX_ROWS && h("p.muted", `These are the ${MAX_ROWS} latest of ${number(found.length)}. Search to find the others.`),
    );
  }
  async function update(isForced) {
    const next = await get("devices");
    const isSame = report && JSON.stringify({ ...next, now: Math.floor(next.now / 60) }) === JSON.stringify({ ...report, now: Math.floor(report.now / 60) });
    if (!isForced && (isSame || isInUse(body))) return;
    report = next;
    draw();
  }
  await update();
  return { update, seconds: 3 };
}

/** The command line can also pause a network, or a pattern of names. */
function otherPause({ client, until }, update) {
  const resume = () => post("resume", { client }).then(() => update(true));
  return h("p.notice.row", `Blocking is paused for ${client} until ${moment(new Date(until * 1000))}.`, button("button", "Resume", resume));
}

const groupOf = (device, config) => (Object.hasOwn(config.bedtimes, device.group) ? config.bedtimes[device.group] : device.group);

export function deviceBadges(device, config) {
  const group = groupOf(device, config);
  const ofGroup = timeBadges({ scope: { group } }, config);
  const times = timeBadges(targetOf(device), config).map((own, kind) => own ?? ofGroup[kind]);
  const paused = device.paused_until && badge("paused", `paused until ${moment(new Date(device.paused_until * 1000))}`);
  return [group !== "default" && [" ", badge("group", group)], device.is_bedtime && !times[1] && [" ", badge("bedtime")], times, paused && [" ", paused]];
}

function row(device, now, config, update) {
  const title = titleOf(device);
  const age = device.last_seen && (now - device.last_seen < 150 ? "asked just now" : `asked ${duration(now - device.last_seen)} ago`);
  const link = h("a", { href: `#/device?${new URLSearchParams({ client: device.client })}` }, h("strong", h("bdi", title)));
  return h(
    "li.row.wraps",
    h("div.grow", h("p", link, deviceBadges(device, config)), h("p.muted.small", [...keysOf(device).filter((key) => key !== title), age].filter(Boolean).join(" · "))),
    h("div.row", deviceButtons(device, config, update)),
  );
}

export function deviceButtons(device, config, update) {
  const title = titleOf(device);
  const steer = async (verb, body) => {
    const { warning } = await post(verb, { client: device.client, ...body });
    closeDialog();
    if (warning) toast(warning);
    await update(true);
  };
  const choosePause = () =>
    showDialog(
      `Pause blocking for ${title}`,
      h("p.muted", "Nothing is blocked for this device until the time is up, not even at bedtime. Safe search stays on."),
      h("div.row", PAUSES.map(([duration, text]) => button("button", text, () => steer("pause", { duration })))),
    );
  return [
    !config.masks_clients && button("button", "Queries", () => (location.hash = `#/queries?${new URLSearchParams({ client: device.is_linked ? device.mac : device.client })}`), { "aria-label": `What ${title} asked` }),
    device.paused_until ? button("button", "Resume", () => steer("resume"), { "aria-label": `Resume blocking for ${title}` }) : button("button", "Pause", choosePause, { "aria-label": `Pause blocking for ${title}` }),
    button("button", config.locked ? "Details" : "Edit", () => details(device, groupOf(device, config), config), { "aria-label": `${config.locked ? "Details of" : "Edit"} ${title}` }),
  ];
}

async function details(device, group, config) {
  const { groups } = await get("groups");
  const isByAddress = !device.id && !device.mac;
  showDialog(
    titleOf(device),
    facts([
      device.name && ["Name from", SOURCES[device.name_source]],
      device.addresses.length && [device.addresses.length > 1 ? "Addresses" : "Address", device.addresses.map((address) => h("p", h("code", address)))],
      device.mac && ["MAC", h("code", device.mac)],
      device.id && ["ID", h("code", device.id)],
      group !== "default" && group !== device.listed_in && ["Group", `${group}, through a network, a pattern or a schedule`],
    ]),
    h("p.muted.small", isByAddress ? "Only its address is known. Reserve that for it in the router, or it loses its name and group when the address changes." : `It is known by its ${device.id ? "ID" : "MAC"}, so it keeps its name and group when its address changes.`),
    config.locked ? h("p.muted", config.locked) : editor(device, groups, config),
  );
}

function editor(device, groups, config) {
  const oldName = device.name_source === "config" ? device.name : "";
  const oldGroup = device.listed_in ?? "";
  const name = h("input", { value: oldName, placeholder: device.name ?? "Kitchen tablet", maxlength: 100, autofocus: true });
  const choices = groups.filter((group) => group.name !== "default" && !group.schedule).map((group) => [group.name, group.name]);
  const newGroup = h("input", { placeholder: "kids" });
  const naming = h("label", { hidden: true }, "Name of the new group", newGroup);
  const group = select({ onchange: () => (naming.hidden = !(newGroup.required = group.value === NEW_GROUP)) }, [["", "None"], ...choices, [NEW_GROUP, "A new group…"]]);
  group.value = oldGroup;
  const save = () => {
    // Both are sent even if they are as before, so that entries for its address move to its MAC.
    const chosen = group.value === NEW_GROUP ? newGroup.value : group.value;
    return applyChange(config, { op: "set_device", client: device.client, aliases: device.aliases, mac: device.is_linked ? device.mac : null, name: name.value || null, group: chosen || null }, "The device is saved.");
  };
  return form("form.stack", save, h("div.row.fields", h("label.grow", "Name", name), h("label.grow", "Group", group)), naming, h("div.row", h("button.primary.end", "Save")));
}
