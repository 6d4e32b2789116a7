// Why a name gets its answer, and the one click that changes it.
import { get } from "./api.js";
import { applyChange } from "./changes.js";
import { badge, button, facts, h, select, showDialog } from "./dom.js";
import { clientLabel, dayAndClock, groupLabel, milliseconds, place } from "./format.js";
import { addRule } from "./ruling.js";

export const DURATIONS = [["", "For good"], ["10m", "10 minutes"], ["1h", "1 hour"], ["1d", "1 day"]];

const HEADLINES = { blocked: "is blocked", local: "is answered locally", forward: "is forwarded", refused: "is refused" };

/** `query` is a row of the log, or only a name. */
export async function explain(query) {
  const { name, type } = query;
  const client = query.client_id ? `id:${query.client_id}` : (query.client_mac ?? query.client);
  const config = await get("config");
  // A masked address no longer tells its group. The logged one may have left the config since.
  const group = config.masks_clients && config.groups.includes(query.group) && query.group;
  const addresses = query.rule?.text.match(/^answer (\S+): /)?.[1]; // if an address rule decided
  const verdict = await get("explain", { name, type, client, cnames: query.cnames?.join(" "), addresses, group });
  const isSame = (one, other) => ["source", "line", "text", "effect"].every((key) => one?.[key] === other[key]);
  const others = verdict.matches.filter((rule) => !isSame(verdict.rule, rule)).map((rule) => verdict.overruled.find((item) => isSame(item, rule)) ?? rule);
  const isBogus = query.dnssec === "bogus" && verdict.route?.validates;
  showDialog(
    `${verdict.name} ${isBogus ? "failed validation" : HEADLINES[verdict.action]}`,
    h("div.reason", (isBogus && query.cause) || reason(verdict, config)),
    facts([
      ["Asked by", `${clientLabel(query.client ?? verdict.client, query.client_name)}${verdict.group === "default" ? "" : ` (group ${verdict.group})`}, for type ${verdict.type}`],
      query.id && ["Logged", logged(query, verdict, isBogus)],
      verdict.answer.length && ["Answer", verdict.answer.map((record) => h("p", h("code", `${record.type} ${record.data}`)))],
      verdict.route && ["Goes to", [h("p", verdict.route.upstreams.join(", ")), h("p.muted.small", `It ${verdict.route.manner}.`)]],
      verdict.paused_until && ["Note", "Blocking is paused just now."],
    ]),
    others.length > 0 && h("section.stack", h("h3", "Other rules that match"), h("ul.items", others.map((rule) => h("li", ruleText(rule))))),
    isBogus ? exemption(query, config) : ["blocked", "forward"].includes(verdict.action) && remedy(verdict, config, !config.masks_clients && client),
  );
}

function ruleText(rule) {
  return [h("p", badge(rule.effect), " ", h("code", rule.text)), h("p.muted.small", [rule.scope, place(rule), rule.why && `overruled: ${rule.why}`].filter(Boolean).join(" · "))];
}

function reason(verdict, config) {
  if (Object.hasOwn(config.bedtimes, verdict.group) && verdict.rule?.text === "*") return `It is bedtime for the group ${config.bedtimes[verdict.group]}.`;
  if (verdict.rule?.text === "*" && verdict.scope?.startsWith(`for the group ${verdict.group} during `) && Object.values(config.bedtimes).includes(verdict.group)) return `It is bedtime for the group ${verdict.group}.`;
  if (!verdict.rule) return verdict.reason ?? (verdict.audit ? "Only an audit list marks it." : "No rule blocks it.");
  const isByAlias = verdict.action === "blocked" && verdict.target;
  return [isByAlias && h("p", `It is an alias of ${verdict.target}, which this rule covers:`), ruleText({ ...verdict.rule, scope: verdict.scope })];
}

function logged(query, verdict, isBogus) {
  const via = query.upstream ? ` from ${query.upstream}` : "";
  return [
    h("p", badge(query.verdict), query.dnssec && [" ", badge(query.dnssec)], ` ${dayAndClock(new Date(query.time))}, in ${milliseconds(query.duration_ms)}${via}`),
    h("p", h("code", query.answer)),
    !isBogus && query.cause && h("p", query.cause),
    query.rule && query.rule.text !== verdict.rule?.text && h("p.muted.small", `Then by ${query.rule.text} (${place(query.rule)})`),
  ];
}

/** The zone at fault comes first: behind an alias, the name that was asked would not help. */
function exemption(query, config) {
  if (config.locked) return h("p.muted", config.locked);
  // One click must not take a whole top-level domain out.
  const zone = query.cause?.match(/\bzone (\S+\.[^\s.,;:]+)/)?.[1];
  const domain = select({}, [...new Set([zone, query.name])].filter(Boolean).map((name) => [name, name]));
  const howLong = select({}, DURATIONS.slice(1));
  howLong.value = "1h";
  const act = () => applyChange(config, { op: "add_insecure", name: domain.value, duration: howLong.value }, `${domain.value} is not validated for now. Undo that under Rules.`);
  return [
    h("p.muted.small", "Either the domain's owner has made a mistake, or the answer is forged. While it is insecure, every client gets its answers unchecked."),
    h("div.row.fields", h("label.grow", "Domain, with all below it", domain), h("label", "How long", howLong), button("button.danger.end", "Make insecure", act)),
  ];
}

function remedy(verdict, config, device) {
  if (config.locked) return h("p.muted", config.locked);
  const effect = verdict.action === "blocked" ? "allow" : "block";
  const choices = [["{}", "Everyone"], ...(config.groups.length > 1 ? [[JSON.stringify({ group: verdict.group }), groupLabel(verdict.group)]] : []), ...(device ? [[JSON.stringify({ device }), "This device"]] : [])];
  const who = select({}, choices);
  const howLong = select({}, DURATIONS);
  const { name, type } = verdict;
  const act = (scope) => addRule(config, { effect, name, type, ...scope, duration: howLong.value || null }, name, effect === "allow");
  const actAsChosen = () => act(JSON.parse(who.value));
  return h(
    "div.row.fields",
    choices.length > 1 && h("label", "For", who),
    h("label", "How long", howLong),
    effect === "allow" ? button(device ? "button.end" : "button.primary.end", "Allow", actAsChosen) : button("button.danger.end", "Block", actAsChosen),
    effect === "allow" && device && button("button.primary", "Unblock for this device", () => act({ device })),
  );
}
