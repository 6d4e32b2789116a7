import { get } from "./api.js";
import { applyChange, lockedNotice } from "./changes.js";
import { targetOf } from "./devices.js";
import { badge, button, card, empty, errorNote, fill, form, h, select } from "./dom.js";
import { DURATIONS } from "./explain.js";
import { duration, groupLabel } from "./format.js";
import { addRule, removeRule, ruleLabel, whenText } from "./ruling.js";

export async function rulesPage(page, parameters) {
  const [config, { devices }] = await Promise.all([get("config"), get("devices")]);
  const targets = devices.slice(0, 200).map(targetOf);
  const add = ({ who, when, ...fields }) => addRule(config, { ...fields, ...JSON.parse(who), ...JSON.parse(when) });
  const choice = (fields, text) => [JSON.stringify(fields), text];
  const who = select({ name: "who" }, [choice({}, "Everyone"), ...(config.groups.length > 1 ? config.groups : []).map((group) => choice({ group }, groupLabel(group))), ...targets.map(({ scope, title }) => choice(scope, title))]);
  if (config.groups.length > 1 && config.groups.includes(parameters.get("group"))) who.value = JSON.stringify({ group: parameters.get("group") });
  const times = [...DURATIONS.map(([duration, text]) => choice({ duration: duration || null }, text)), ...config.schedules.map((schedule) => choice({ schedule }, `During ${schedule}`))];
  const adding = form(
    "form.card.stack",
    add,
    h(
      "div.row.fields",
      h("label", "Rule", select({ name: "effect" }, [["block", "Block"], ["allow", "Allow"]])),
      h("label.grow", "Name, service, or rule in any syntax", h("input", { name: "name", required: true, placeholder: "ads.example.com, TikTok or /^ads[0-9]/", autocapitalize: "none" })),
      h("label", "For", who),
      h("label", "How long", select({ name: "when" }, times)),
      h("button.primary", "Add"),
    ),
    h("p.muted.small", "A name covers all below it. A device's rule wins over its group's, and a group's over everyone's."),
    errorNote(),
  );
  // A bedtime's own rule is changed under Groups.
  const rules = config.rules.filter(({ rule, group, until }) => !(rule === "*" && !until && Object.hasOwn(config.bedtimes, group)));
  const items = rules.map((rule) => {
    const device = rule.device && (targets.find(({ keys }) => keys.includes(rule.device))?.title ?? rule.device);
    const scope = [rule.group && groupLabel(rule.group), device, whenText(rule)].filter(Boolean).join(" · ");
    const removal = !config.locked && button("button", "Remove", () => removeRule(config, rule), { "aria-label": `Remove ${rule.rule}` });
    return h("li.row", badge(rule.effect), h("div.grow", ruleLabel(rule), scope && h("p.muted.small", scope)), removal);
  });
  const exemptions = config.insecure.map(({ name, until }) => {
    const scope = until ? `for another ${duration(until - Date.now() / 1000)}` : "for good";
    const undo = () => applyChange(config, { op: "remove_insecure", name, until }, `The exception for ${name} is removed.`);
    return h("li.row", h("div.grow", h("code", name), h("p.muted.small", scope)), !config.locked && button("button", "Validate again", undo, { "aria-label": `Validate ${name} again` }));
  });
  const nothing = empty("No rules of your own yet. Add one above, or open any row under Queries.");
  fill(page, h("h1", "Your rules"), lockedNotice(config) || adding, h("section.card", items.length ? h("ul.items", items) : nothing), exemptions.length > 0 && card("Domains that are not validated", h("ul.items", exemptions)));
}
