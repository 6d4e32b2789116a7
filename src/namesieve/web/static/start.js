// The first run: from an empty install to a filtered network.
import { get } from "./api.js";
import { catalogue, KNOWN_LISTS, titleOf } from "./catalogue.js";
import { applyChange, lockedNotice } from "./changes.js";
import { badge, card, errorNote, fill, form, h, redrawing } from "./dom.js";
import { counted } from "./format.js";
import { passwordCard } from "./settings.js";
import { defaultUpstreams } from "./upstreams.js";

const isLoopback = (address) => /^(127\.|::1?$)/.test(address);

/** Nothing is set up but what `namesieve init` writes, and no other machine has asked. */
export async function isEmptyInstall() {
  const [stats, config] = await Promise.all([get("stats"), get("config")]);
  const hasRecords = config.records.some((record) => !record.is_in_config || record.pattern !== "*.test");
  if (config.locked || stats.lists.length || config.rules.length || config.groups.length > 1 || hasRecords) return false;
  return (await get("overview", { period: "7d" })).top_clients.every(({ name }) => isLoopback(name));
}

export async function startPage(page) {
  const [config, { lists }] = await Promise.all([get("config"), get("lists")]);
  const rest = h("div.stack");
  const draw = redrawing(rest, ({ upstreams, reach, devices }) => [defaultUpstreams("2. Check the upstreams", upstreams, config), listening(reach, config), router(reach, devices)]);
  const intro = h("p.muted", "Five steps give every device on your network ad and tracker blocking.");
  fill(page, h("div.stack.steps", h("h1", "Set up filtering"), intro, lockedNotice(config), blocklist(lists, config), rest, passwordCard("5. Choose a password", config), h("p", h("a", { href: "#/" }, "Go to the overview"))));
  async function update() {
    const [upstreams, reach, { devices }] = await Promise.all([get("upstreams"), get("reach"), get("devices")]);
    const others = devices.filter(({ last_seen, address }) => last_seen && !isLoopback(address) && !reach.addresses.includes(address));
    draw({ upstreams, reach, devices: others.length });
  }
  await update();
  return { update, seconds: 3 };
}

function blocklist(lists, config) {
  const add = ({ source }) => applyChange(config, { op: "add_list", source }, "The list is in force.");
  const own = form("form.row.fields", add, h("label.grow", "Or the URL of another list", h("input", { name: "source", type: "url", required: true, placeholder: "https://…" })), h("button", "Add this list"));
  return card(
    "1. Choose a blocklist",
    lists.map((list) => h("p.reason", list.updated ? badge("ok", "in force") : badge("waiting", "not downloaded"), ` ${titleOf(list) ?? list.source}, with ${counted(list.rules, "rule")}`)),
    !config.locked && [catalogue(lists, add, KNOWN_LISTS.slice(0, 3)), own],
    errorNote(),
  );
}

function listening(reach, config) {
  const title = "3. Let your devices reach this server";
  const where = reach.listen.join(", ");
  if (reach.is_exposed && reach.has_port_53) return card(title, h("p", badge("ok", "done"), ` It listens on ${where}. If this machine has a firewall, open UDP and TCP port 53.`));
  const problems = [!reach.is_exposed && "only this machine can reach it", !reach.has_port_53 && "devices ask on port 53 alone"].filter(Boolean);
  const keys = ['listen = ["0.0.0.0", "::"]', !reach.has_port_53 && "port = 53"].filter(Boolean);
  return card(
    title,
    h("p.notice", `It listens on ${where}, but ${problems.join(", and ")}.`),
    reach.by_flag.length
      ? [h("p", "Flags set that now. Start the server with these in their place:"), h("pre.reason", h("code", "-l 0.0.0.0 -l :: -p 53"))]
      : [h("p", "Set this at the top of ", h("code", config.path), ". It applies at once."), h("pre.reason", h("code", keys.join("\n")))],
    !reach.has_port_53 && h("p.muted.small", "Port 53 needs privileges, so run the server as a system service or as root."),
  );
}

function router(reach, devices) {
  const [first, ...others] = reach.addresses;
  return card(
    "4. Point your router at it",
    first && h("div.reason", h("h3", "This server's address"), h("p.address", first), others.length > 0 && h("p.muted.small", `It also has ${others.slice(0, 4).join(", ")}. Take the one on your router's network.`)),
    h(
      "ol",
      h("li", "Open your router's settings, and find its DHCP or LAN section. Reserve this machine's address there, so that it never changes."),
      h("li", `Make ${first ?? "this machine's address"} the only DNS server that the router hands out. Devices use a second one whenever they like, so add one only if it follows this server.`),
      h("li", "If the router announces a DNS server over IPv6, change that one too."),
      h("li", "Reconnect a device to the network."),
    ),
    devices ? h("p", badge("ok", "done"), " ", h("a", { href: "#/devices" }, `${counted(devices, "device has", "devices have")} asked.`)) : h("p", badge("idle", "waiting"), " No other device has asked yet."),
  );
}
