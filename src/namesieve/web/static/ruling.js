// Making a rule, and the few things that a parent does to a device or a group.
import { get, post } from "./api.js";
import { applyChange } from "./changes.js";
import { badge, button, closeDialog, fill, h, select, showDialog } from "./dom.js";
import { duration, moment } from "./format.js";

const CUT_OFFS = [["15m", "15 minutes"], ["1h", "1 hour"], ["3h", "3 hours"], ["12h", "12 hours"], ["1d", "1 day"]];
const KINDS = { video: "Video", music: "Music", social: "Social", chat: "Chat", games: "Games", shopping: "Shopping", ai: "AI chat" };

const capital = (word) => word[0].toUpperCase() + word.slice(1);
const until = (time) => moment(new Date(time * 1000));

/** Ask first if a service may be meant, or if the rule meets another of the user's. */
export async function addRule(config, fields, shown = fields.name, isSure = false) {
  const change = { op: "add_rule", ...fields };
  const { service, rule, overrules, stays } = await post("weigh", { change });
  const verb = capital(change.effect);
  const cancel = button("button.end", "Cancel", closeDialog);
  if (service && !isSure) {
    const whole = button("button.primary", `${verb} ${service.title}`, () => addRule(config, { ...fields, name: service.rule }, service.title));
    const part = rule && button("button", `Only ${rule}`, () => addRule(config, fields, rule, true));
    return showDialog(`${verb} all of ${service.title}?`, h("p", `Its app and its site use several names. The service covers them all.`), h("div.row", cancel, part, whole));
  }
  const isPlain = /^(service:)?[\w.-]+$/.test(rule);
  const done = stays.length || change.schedule || !isPlain ? "The rule is saved." : `${rule.startsWith("service:") ? shown : rule} is now ${change.effect}ed.`;
  const apply = () => applyChange(config, change, done);
  if (!overrules.length && !stays.length) return apply();
  showDialog(`${verb} ${shown}?`, h("ul.items.reason", [...overrules, ...stays].map((text) => h("li", text))), h("div.row", cancel, button("button.primary", verb, apply)));
}

export function removeRule(config, { effect, rule, group, device, schedule, until }) {
  return applyChange(config, { op: "remove_rule", effect, rule, group, device, schedule, until }, "The rule is removed.");
}

export const ruleLabel = ({ rule }) => (rule === "*" ? "every name" : h("code", rule));
export const whenText = (rule) => [rule.except_groups && `but not for ${rule.except_groups.join(", ")}`, rule.schedule && `during ${rule.schedule}`, rule.until && `for another ${duration(rule.until - Date.now() / 1000)}`].filter(Boolean).join(", ");

/** A target is {title, scope, keys}: `scope` is {group} or {device}, and `keys` are a device's spellings. */
export const isFor = ({ scope, keys }, rule) => (scope.group ? rule.group === scope.group : keys.includes(rule.device));
/** A target's rules. Those of a group's bedtime are listed under another name, and get their schedule back. */
export function rulesOf(target, config) {
  const isAtBedtime = (rule) => target.bedtime && rule.group === target.bedtime.group && rule.rule !== "*";
  return config.rules.flatMap((rule) => (isAtBedtime(rule) ? [{ ...rule, schedule: target.bedtime.name, stored: rule }] : isFor(target, rule) && !isCutOff(rule) ? [rule] : []));
}
export const isCutOff = (rule) => rule.rule === "*" && rule.effect === "block" && rule.until && !rule.schedule;

export function timeBadges(target, config) {
  const cut = config.rules.find((rule) => isFor(target, rule) && isCutOff(rule));
  const extra = config.extra_time.find((item) => isFor(target, item));
  return [cut && [" ", badge("blocked", `cut off until ${until(cut.until)}`)], extra && [" ", badge("ok", `extra time until ${until(extra.until)}`)]];
}

export function controls(target, config) {
  if (config.locked) return null;
  const { title, scope } = target;
  const cut = config.rules.find((rule) => isFor(target, rule) && isCutOff(rule));
  const extra = config.extra_time.find((item) => isFor(target, item));
  const steer = (op, duration, doneText, whose = scope) => applyChange(config, { op, duration, ...whose }, doneText);
  const end = (op, { group, device }) => steer(op, null, "The usual rules apply again.", { group, device });
  const open = rulesOf(target, config).filter((rule) => rule.effect === "allow" && (rule.schedule || rule.until));
  const chooseCutOff = () =>
    showDialog(
      `Cut off ${title}`,
      h("p.muted", "No new site or app can be reached until the time is up. What is already playing may go on for a while."),
      open.length > 0 && h("p.muted", `These stay open at the times that you allowed them: ${open.map(({ rule }) => rule).join(", ")}.`),
      scope.group && config.rules.some((rule) => rule.device && rule.effect === "allow") && h("p.muted", "What you allowed for one device stays open for it."),
      h("div.row", CUT_OFFS.map(([length, text]) => button("button", text, () => steer("cut_off", length, `Cut off for ${text}.`)))),
    );
  const labelled = (text, action) => button("button", text, action, { "aria-label": `${text}: ${title}` });
  return h(
    "div.row",
    labelled("Services", () => chooseServices(target, config)),
    cut ? labelled("End the cut-off", () => end("cut_off", cut)) : labelled("Cut off", chooseCutOff),
    labelled("30 more minutes", () => steer("give_time", "30m", "Bedtimes and other timed blocks wait. Lists and lasting rules stay.")),
    extra && labelled("End the extra time", () => end("give_time", extra)),
  );
}

async function chooseServices(target, config) {
  const { services } = await get("services");
  const when = select({ onchange: draw }, [["", "Always"], ...config.schedules.map((name) => [name, `During ${name}`])]);
  const search = h("input", { type: "search", placeholder: "TikTok", autocapitalize: "none", oninput: draw });
  const list = h("div.stack.services");
  function row({ name, title }) {
    const fields = { name: `service:${name}`, ...target.scope, schedule: when.value || null };
    const rules = rulesOf(target, config).filter((rule) => rule.rule === fields.name);
    const present = rules.find((rule) => rule.schedule === fields.schedule);
    const act = (effect) => present?.effect !== effect && button("button", capital(effect), () => addRule(config, { ...fields, effect }, title), { "aria-label": `${capital(effect)} ${title}` });
    const states = rules.map((rule) => [" ", badge(rule.effect, `${rule.effect}ed ${whenText(rule)}`.trim())]);
    return h("li.row", h("div.grow", title, states), present && button("button", "Remove", () => removeRule(config, present.stored ?? present), { "aria-label": `Remove the rule for ${title}` }), act("allow"), act("block"));
  }
  function draw() {
    const text = search.value.trim().toLowerCase();
    const found = services.filter(({ name, title, aliases }) => [name, title, ...aliases].join("\n").toLowerCase().includes(text));
    const kinds = [...new Set(found.map(({ kind }) => kind))];
    fill(list, kinds.map((kind) => [h("h3", KINDS[kind] ?? kind), h("ul.items", found.filter((item) => item.kind === kind).map(row))]), !found.length && h("p.empty", "No service matches. Block its domain under Rules."));
  }
  draw();
  const hint = !config.schedules.length && h("p.muted.small", "For certain hours only, first make a schedule under Groups.");
  showDialog(`Services for ${target.title}`, h("div.row.fields", h("label.grow", "Search", search), h("label", "When", when)), hint, list);
}
