import { get, post } from "./api.js";
import { applyChange, confirmChange, lockedNotice } from "./changes.js";
import { badge, button, empty, fill, form, h, lines, redrawing, select, showDialog } from "./dom.js";
import { groupLabel, milliseconds, number } from "./format.js";

const RECURSIVE = "recursive://";
const PRESETS = [
  ["Quad9", "tls://9.9.9.9#dns.quad9.net"],
  ["Cloudflare", "tls://1.1.1.1#one.one.one.one"],
  ["Resolve here", RECURSIVE],
];
const STRATEGIES = { fastest: "The fastest one is asked.", ordered: "They are asked in this order.", race: "All are asked at once." };
const VALIDATION = [["null", "Only what recursive:// finds"], ["true", "All answers"], ["false", "Nothing"]];

export function upstreamRow({ address, health }) {
  if (!health) return h("li.row", h("div.grow", address), badge("idle", "not in use"));
  const state = !health.is_up ? badge("down") : health.queries ? badge("up") : badge("idle", "not asked yet");
  const failed = health.failures === null ? "" : `${number(health.failures)} failed, `;
  const detail = health.trouble ?? `${number(health.queries)} asked, ${failed}${milliseconds(health.round_trip_ms)}`;
  return h("li.row", h("div.grow", address, (health.queries > 0 || health.trouble) && h("p.muted.small", detail)), state);
}

const rows = (upstreams) => h("ul.items", upstreams.map(upstreamRow));
const section = (title, control, ...body) => h("section.card.stack", h("div.row", h("h2", title), control), body);
const byFlag = () => h("span.muted.small.end", "given by a flag");

export async function upstreamsPage(page) {
  const config = await get("config");
  const body = h("div.stack");
  const draw = redrawing(body, (report) => [
    defaultUpstreams("Default upstreams", report, config),
    h("div.pair", routes(report, config), ofGroups(report, config)),
    h("div.pair", fallback(report, config), dnssec(report, config)),
    report.default && report.others.length > 0 && section("From lists", null, rows(report.others)),
  ]);
  fill(page, h("h1", "Upstreams"), lockedNotice(config), body);
  const update = async () => draw(await get("upstreams"));
  await update();
  return { update, seconds: 5 };
}

export function defaultUpstreams(title, report, config) {
  const edit = () => editUpstreams(config, "Default upstreams", { of: "default" }, report.default, "With none, the system's resolvers are used.");
  const upstreams = report.default ?? report.others;
  const about = report.default ? upstreams.length > 1 && STRATEGIES[report.strategy] : "None is chosen, so the system's resolvers are used. If that is your router, choose others before you point the router here, or queries may go in a circle.";
  return section(
    title,
    report.by_flag.includes("upstreams") ? byFlag() : !config.locked && button("button.end", "Edit", edit, { "aria-label": "Edit the default upstreams" }),
    about && h("p.muted.small", about),
    report.strategy === "fastest" && upstreams.length > 1 && upstreams.some(({ address }) => address === RECURSIVE) && h("p.notice.small", "Beside a forwarder, recursive:// is hardly ever asked. To resolve here, make the others the fallback."),
    upstreams.length ? rows(upstreams) : empty("No upstream is set, so only local names are answered."),
  );
}

function fallback(report, config) {
  const edit = () => editUpstreams(config, "Fallback", { of: "fallback" }, report.fallback, "They are asked only while all the default upstreams are down.");
  return section("Fallback", !config.locked && button("button.end", "Edit", edit, { "aria-label": "Edit the fallback" }), report.fallback.length ? rows(report.fallback) : empty("None. A fallback is asked while all the default upstreams are down."));
}

function named(of, entries, config, label, nothing) {
  const item = ([name, upstreams]) => {
    const edit = () => editUpstreams(config, label(name), { of, name }, upstreams, nothing);
    const remove = () => confirmChange(config, { op: "set_upstreams", of, name, upstreams: null }, `Remove the upstreams of ${name}?`, "Its queries then go to the default upstreams.", "Remove", "They are removed.");
    const controls = !config.locked && h("div.row.end", button("button", "Edit", edit, { "aria-label": `Edit ${name}` }), button("button", "Remove", remove, { "aria-label": `Remove ${name}` }));
    return h("li.stack", h("div.row", h("strong", label(name)), controls), upstreams.length ? rows(upstreams) : h("p.muted", of === "route" ? "The default upstreams" : "None"));
  };
  return h("ul.items", entries.map(item));
}

function routes(report, config) {
  const entries = Object.entries(report.routes);
  const about = "With none, the domain goes to the default upstreams.";
  const naming = h("label", "Domain, or a network for its reverse names", h("input", { name: "name", required: true, placeholder: "lan or 192.168.1.0/24", autocapitalize: "none", autofocus: true }));
  const add = () => editUpstreams(config, "New route", { of: "route" }, [], about, naming, Object.keys(report.routes));
  return section("Routes", !config.locked && button("button.end", "New route", add), entries.length ? named("route", entries, config, String, about) : empty("A route sends one domain to its own servers, such as lan to your router. This is conditional forwarding."));
}

function ofGroups(report, config) {
  const entries = Object.entries(report.groups);
  const about = "With none, the group uses the default upstreams.";
  const free = config.groups.filter((name) => name !== "default" && !Object.hasOwn(report.groups, name) && !Object.hasOwn(config.bedtimes, name));
  const add = () => editUpstreams(config, "Upstreams for a group", { of: "group" }, [], about, h("label", "Group", select({ name: "name" }, free.map((name) => [name, name]))));
  return section("For a group", !config.locked && free.length > 0 && button("button.end", "Add", add, { "aria-label": "Add upstreams for a group" }), entries.length ? named("group", entries, config, groupLabel, about) : empty("Every group uses the default upstreams."));
}

function dnssec(report, config) {
  const edit = () => {
    const choice = select({ name: "validate" }, VALIDATION);
    choice.value = String(report.validate);
    showDialog("DNSSEC", testedForm(config, ({ validate }) => ({ op: "set_dnssec", validate: JSON.parse(validate) }), h("label", "Validate", choice)));
  };
  return section(
    "DNSSEC",
    report.by_flag.includes("dnssec.validate") ? byFlag() : !config.locked && button("button.end", "Edit", edit, { "aria-label": "Edit DNSSEC" }),
    h("p", `Validated: ${VALIDATION.find(([value]) => value === String(report.validate))[1].toLowerCase()}.`),
    h("p.muted.small", "Validation checks the signatures of answers, and refuses forged ones."),
  );
}

function editUpstreams(config, title, place, current, about, naming, taken = []) {
  const addresses = (current ?? []).map(({ address }) => address);
  const placeholder = place.of === "route" ? "192.168.1.1" : "tls://9.9.9.9#dns.quad9.net\nhttps://dns.example/dns-query";
  const text = h("textarea", { rows: 4, spellcheck: "false", autocapitalize: "none", placeholder }, addresses.join("\n"));
  const preset = ([name, address]) => {
    const add = () => {
      // Beside a forwarder, recursion is the slower one, and would hardly ever be asked.
      const kept = lines(text.value).filter((other) => ![other, address].includes(RECURSIVE));
      text.value = [...new Set([...kept, address])].join("\n");
      text.dispatchEvent(new Event("input", { bubbles: true }));
    };
    return button("button", name, add, { title: address });
  };
  const change = (fields) => {
    if (taken.includes(fields.name?.trim())) throw new Error(`${fields.name} has a route already. Edit that one.`);
    const upstreams = lines(text.value);
    return { op: "set_upstreams", ...place, ...fields, upstreams: upstreams.length || place.of === "route" ? upstreams : null };
  };
  const secrets = addresses.some((address) => address.includes("***")) && " Leave *** as it is to keep the stored password.";
  showDialog(title, testedForm(config, change, naming, h("label", "Addresses, one a line", text), h("p.muted.small", about, secrets), place.of !== "route" && h("div.row", h("span.muted.small", "Add"), PRESETS.map(preset))));
}

/** Only what has just been tested can be saved. */
function testedForm(config, changeOf, ...controls) {
  const results = h("div", { role: "status" });
  const test = h("button.primary", "Test");
  const actions = h("div.row.end", test);
  let edits = 0;
  const forget = () => {
    edits++;
    fill(results);
    fill(actions, test);
    test.className = "primary";
  };
  const run = async (fields) => {
    forget();
    const [change, mine] = [changeOf(fields), edits];
    const { ok, findings } = await post("trial", { change });
    if (mine !== edits) return;
    const finding = ({ status, text, mend }) => h("li.row", badge(status), h("div.grow.small", text, mend && h("p.muted", `To mend it: ${mend}.`)));
    fill(results, findings.length ? h("ul.items.reason", findings.map(finding)) : h("p.reason", "There is no upstream to test."));
    test.className = "";
    actions.append(button(ok ? "button.primary" : "button.danger", ok ? "Save" : "Save anyway", () => applyChange(config, change, "Saved.")));
    actions.scrollIntoView({ block: "nearest" });
  };
  const element = form("form.stack", run, controls, results, h("div.row", actions));
  element.addEventListener("input", forget);
  return element;
}
