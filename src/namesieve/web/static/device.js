// One device: what it asks for, and its own rules.
import { get } from "./api.js";
import { lockedNotice } from "./changes.js";
import { deviceBadges, deviceButtons, keysOf, targetOf } from "./devices.js";
import { badge, button, card, empty, errorNote, fill, form, h } from "./dom.js";
import { counted, number, percent } from "./format.js";
import { addRule, controls, removeRule, ruleLabel, rulesOf, whenText } from "./ruling.js";

export async function devicePage(page, parameters) {
  const client = parameters.get("client");
  const [config, { devices }, { services }] = await Promise.all([get("config"), get("devices"), get("services")]);
  const device = devices.find((item) => [item.client, item.mac, ...item.addresses].includes(client));
  if (!device) return void fill(page, h("h1", "Device"), empty("This device has not asked lately. ", h("a", { href: "#/devices" }, "See the others.")));
  const target = targetOf(device);
  const logged = device.id && !device.is_linked ? [device.client] : [...new Set([device.client, device.mac].filter(Boolean))];
  const asked = await get("activity", { client: logged.join(" ") });
  const redraw = () => dispatchEvent(new Event("config-changed"));
  const ownEffect = (name) => rulesOf(target, config).find((item) => item.rule === name && !item.schedule)?.effect;
  const rule = (effect, name, title = name) => ownEffect(name) === effect ? badge(effect, `${effect}ed now`) : !config.locked && button("button", effect === "allow" ? "Allow" : "Block", () => addRule(config, { effect, name, ...target.scope }, title, true), { "aria-label": `${effect === "allow" ? "Allow" : "Block"} ${title} for this device` });
  const rows = (items, draw, nothing) => (items.length ? h("ul.items", items.map(draw)) : empty(config.masks_clients ? "The query log masks its clients." : nothing));
  const nameRow = (effect) => ({ name, count }) => h("li.row", h("div.grow", name), h("span.number.muted", number(count)), rule(effect, name));
  function serviceRow({ name, count, blocked }) {
    const { title } = services.find((item) => item.name === name);
    const own = ownEffect(`service:${name}`);
    const isBlocked = own ? own === "block" : blocked * 2 > count;
    return h("li.row", h("div.grow", title, isBlocked && [" ", badge("blocked")]), h("span.number.muted", number(count)), rule(isBlocked ? "allow" : "block", `service:${name}`, title));
  }
  const summary = !config.masks_clients && `${counted(asked.queries, "query", "queries")} in the last day, ${asked.blocked ? percent(asked.blocked, asked.queries) : "none"} blocked`;
  fill(
    page,
    h("div.row", h("h1", h("bdi", target.title)), deviceBadges(device, config), h("div.row.end", deviceButtons(device, config, redraw))),
    h("p.muted", [...keysOf(device).filter((key) => key !== target.title), summary].filter(Boolean).join(" · ")),
    lockedNotice(config),
    ownRules(target, config),
    h(
      "div.columns",
      card("Last blocked", rows(asked.last_blocked, nameRow("allow"), "Nothing was blocked.")),
      card("Services", rows(asked.services.slice(0, 10), serviceRow, "It has used no known service.")),
      card("Most asked", rows(asked.top_names, nameRow("block"), "It has asked nothing.")),
    ),
  );
}

function ownRules(target, config) {
  const item = (rule) => h("li.row", badge(rule.effect), h("div.grow", ruleLabel(rule), h("span.muted.small", ` ${whenText(rule)}`)), !config.locked && button("button", "Remove", () => removeRule(config, rule), { "aria-label": `Remove ${rule.rule}` }));
  const rules = rulesOf(target, config);
  const input = h("input", { name: "name", required: true, placeholder: "shop.example.com", autocapitalize: "none" });
  const allowing = form("form.row.fields", ({ name }) => addRule(config, { effect: "allow", name, ...target.scope }), h("label.grow", "Allow a site for this device", input), h("button.primary", "Allow"));
  return card("Its own rules", controls(target, config), !config.locked && allowing, errorNote(), rules.length > 0 && h("ul.items", rules.map(item)));
}
