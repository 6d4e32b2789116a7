import { get, post } from "./api.js";
import { chart } from "./chart.js";
import { badge, button, card, empty, facts, fill, form, h, isInUse, toast } from "./dom.js";
import { explain } from "./explain.js";
import { clientLabel, counted, duration, number, percent } from "./format.js";
import { logIsOff } from "./queries.js";
import { upstreamRow } from "./upstreams.js";

const PERIODS = [["1h", "Hour"], ["24h", "Day"], ["7d", "Week"]];

export async function overviewPage(page, parameters) {
  const period = PERIODS.find(([key]) => key === parameters.get("period"))?.[0] ?? "24h";
  const body = h("div.stack");
  const ask = form(
    "form.row.grow",
    ({ name }) => explain({ name }),
    h("input.grow", { name: "name", required: true, placeholder: "Paste a broken site's name", "aria-label": "Name to explain", autocapitalize: "none" }),
    h("button.primary", "Explain"),
  );
  const periods = PERIODS.map(([key, text]) => button("button.quiet", text, () => (location.hash = `#/?period=${key}`), { "aria-pressed": String(key === period) }));
  fill(page, h("div.row", h("h1", "Overview"), ask, h("div.switch.end", { role: "group", "aria-label": "Period" }, periods)), body);

  async function update() {
    const [overview, stats] = await Promise.all([get("overview", { period }), get("stats")]);
    if (isInUse(body)) return;
    const hint = !stats.lists.length && h("p.card", "No blocklist is in use yet. ", h("a", { href: "#/start" }, "Set up filtering"));
    fill(body, hint, tiles(overview, stats), activity(overview, stats), tops(overview), h("div.columns", upstreams(stats), cache(stats)));
  }
  await update();
  return { update, seconds: 5 };
}

function tiles({ queries, verdicts }, stats) {
  const { blocked = 0, cached = 0, forwarded = 0, stale = 0, failed = 0 } = verdicts;
  const rules = stats.lists.reduce((sum, list) => sum + list.rules, 0);
  const tile = (title, value, note) => h("div.card", h("h2", title), h("strong.number", value), h("span.muted.small", note));
  return h(
    "div.tiles",
    tile("Queries", number(queries), `${number(failed)} failed`),
    tile("Blocked", percent(blocked, queries), counted(blocked, "query", "queries")),
    tile("From the cache", percent(cached, cached + forwarded + stale + failed), `${number(forwarded)} went upstream`),
    tile("Rules in lists", number(rules), counted(stats.lists.length, "list")),
  );
}

function activity(overview, stats) {
  const [, host, port] = stats.listen[0].match(/(.*):(\d+)/);
  const address = `${host.replace("0.0.0.0", "127.0.0.1")}:${port}`;
  const nothing = stats.has_query_log
    ? empty("No queries in this period. Point a device at this server, or try ", h("code", `namesieve query example.com @${address}`))
    : logIsOff();
  const heading = h("div.row", h("h2", `Queries per ${{ 60: "minute", 600: "10 minutes", 3600: "hour" }[overview.step]}`), h("span.row.small.muted.end", h("span.key", "Answered"), h("span.key.blocked", "Blocked")));
  return h("section.card.stack", heading, overview.queries ? chart(overview) : nothing);
}

function tops(overview) {
  const top = (title, kind, key) => {
    const entries = overview[`top_${kind}`];
    const rows = entries.map(({ name, count, client_name }) => {
      const open = () => (location.hash = `#/queries?${new URLSearchParams({ [key]: name })}`);
      const label = clientLabel(name, client_name);
      const row = h("li", button("button.link", label, open, { title: label }), h("span.number.muted", number(count)));
      row.style.setProperty("--share", `${(100 * count) / entries[0].count}%`);
      return row;
    });
    return card(title, rows.length ? h(`ol.top.${kind}`, rows) : empty("None in this period."));
  };
  return h("div.columns", top("Top names", "names", "name"), top("Top blocked", "blocked", "name"), top("Top clients", "clients", "client"));
}

function upstreams(stats) {
  const rows = stats.upstreams.map((health) => upstreamRow({ address: health.address, health }));
  return card("Upstreams", rows.length ? h("ul.items", rows) : empty("No upstream is set, so only local names are answered."));
}

function cache(stats) {
  const flush = async () => {
    toast((await post("flush")).warning ?? "The cache is flushed.");
    dispatchEvent(new Event("config-changed"));
  };
  const drops = Object.entries(stats.drops).filter(([, count]) => count);
  return h(
    "section.card.stack",
    h("div.row", h("h2", "Server"), button("button.end", "Flush the cache", flush)),
    facts([
      ["Cache", `${number(stats.cache_entries)} of ${number(stats.cache_size)} entries, ${(stats.cache_bytes / 2 ** 20).toFixed(1)} MB`],
      stats.redis && ["Redis", [badge(stats.redis.is_up ? "up" : "down"), ` ${stats.redis.address}`]],
      stats.validates && ["DNSSEC", Object.entries(stats.dnssec).map(([word, count], n) => [n > 0 && ", ", button("button.link", `${number(count)} ${word}`, () => (location.hash = `#/queries?dnssec=${word}`))])],
      ["Listening", [h("p", stats.listen.join(", ")), h("a.small", { href: "#/start" }, "How to point devices here")]],
      ["Running", `version ${stats.version}, for ${duration(stats.now - stats.started)}`],
      drops.length && ["Dropped", drops.map(([kind, count]) => `${number(count)} ${kind.replaceAll("_", " ")}`).join(", ")],
    ]),
  );
}
