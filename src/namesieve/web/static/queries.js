import { get } from "./api.js";
import { badge, button, empty, fill, h, isInUse, select, toast } from "./dom.js";
import { explain } from "./explain.js";
import { clientLabel, milliseconds, moment } from "./format.js";

const PAGE_SIZE = 100;
const STEP_SECONDS = 0.3; // a slow search goes on in further requests
const VERDICTS = ["blocked", "forwarded", "cached", "local", "stale", "failed", "refused"];
const SECURITIES = ["secure", "insecure", "bogus"];

export async function queriesPage(page, parameters) {
  const stats = await get("stats");
  const text = (name, placeholder) => ({ name, placeholder, type: "search", "aria-label": placeholder, autocapitalize: "none", value: parameters.get(name) });
  const verdict = select({ name: "verdict", "aria-label": "Verdict" }, [["", "Any verdict"], ...VERDICTS.map((word) => [word, word])]);
  verdict.value = parameters.get("verdict") ?? "";
  const dnssec = select({ name: "dnssec", "aria-label": "DNSSEC" }, [["", "Any DNSSEC"], ...SECURITIES.map((word) => [word, word])]);
  dnssec.value = parameters.get("dnssec") ?? "";
  const filters = h("form.row", { role: "search", onsubmit: (event) => event.preventDefault() }, h("input.grow", text("name", "Search names")), h("input", { ...text("client", "Device"), size: 14 }), verdict, (stats.validates || dnssec.value) && dnssec);
  let isLive = true;
  const live = button("button.end", "Hold", () => fill(live, (isLive = !isLive) ? "Hold" : "Go live"));
  const rows = h("tbody");
  const nothing = h("div");
  const older = button("button.quiet", "Show older", () => ((kept = rows.childElementCount + PAGE_SIZE), loadOlder()));
  const bar = h("progress.grow", { "aria-label": "Searched so far" });
  const left = h("span.muted.number");
  const progress = h("div.row.searching", { hidden: true }, left, bar, button("button", "Stop", () => ((loading = null), draw())));
  const headings = ["Time", "Name", "Type", "Client", "Verdict", "Answer", "Took"].map((title) => h(`th.${title.toLowerCase()}`, { scope: "col" }, title));
  const table = h("table", h("thead", h("tr", headings)), rows);
  fill(page, h("div.row", h("h1", "Queries"), h("span.muted.grow.hint", "Open a row to see why, and to allow or block it."), live), filters, h("section.card.log", progress, table, nothing, older));

  // `before` is the ID below which the search goes on, or null at the log's end.
  let search, newest, kept, before, loading;
  function draw() {
    progress.hidden = !loading;
    older.hidden = Boolean(loading) || !before;
    table.hidden = !rows.firstChild;
    fill(older, table.hidden ? "Search older queries" : "Show older");
    fill(nothing, table.hidden && !before && noRows(search, stats));
  }

  async function loadOlder(isFresh = false) {
    const mine = (loading = {});
    const limit = isFresh ? PAGE_SIZE : kept - rows.childElementCount;
    const { queries, last_id, rest } = await get("queries", { ...search, before: !isFresh && before, limit, seconds: STEP_SECONDS });
    if (mine !== loading || !(isFresh || page.isConnected)) return; // the user has typed on, stopped or left
    if (isFresh) {
      fill(rows);
      [newest, kept] = [last_id, PAGE_SIZE];
    }
    rows.append(...queries.map(row));
    before = rest?.before ?? (queries.length === limit ? queries.at(-1).id : null);
    loading = null;
    if (rest) {
      bar.value = (last_id - before) / (last_id - before + rest.rows);
      fill(left, `Searching, ${rest.rows.toLocaleString()} rows left`);
      if (rows.childElementCount < kept) loadOlder().catch(showProblem);
    }
    draw();
  }

  async function loadNewer() {
    const asked = search;
    const { queries, last_id, rest } = await get("queries", { ...search, after: newest, limit: PAGE_SIZE, seconds: STEP_SECONDS });
    if (asked !== search) return;
    // The log was deleted and IDs start again, or there is too much to catch up with.
    if (last_id < newest || rest || queries.length === PAGE_SIZE) return loadOlder(true);
    newest = last_id;
    rows.prepend(...queries.map(row));
    while (rows.childElementCount > kept) {
      rows.lastChild.remove();
      [before, loading] = [rows.lastChild.query.id, null];
    }
    if (queries.length) draw();
  }

  function startSearch() {
    search = Object.fromEntries([...new FormData(filters)].filter(([, value]) => value));
    newest = null;
    older.hidden = progress.hidden = true;
    history.replaceState(null, "", `#/queries?${new URLSearchParams(search)}`);
    return loadOlder(true);
  }
  function showProblem(error) {
    fill(rows);
    fill(nothing, empty(error.message));
    table.hidden = older.hidden = progress.hidden = true;
    newest = null;
  }
  let typing;
  filters.addEventListener("input", () => {
    clearTimeout(typing);
    typing = setTimeout(() => startSearch().catch(showProblem), 150);
  });
  await startSearch().catch(showProblem);
  // Rows stay put while the user reads further down, or walks them by keyboard.
  const update = () => newest !== null && isLive && scrollY < 200 && !isInUse(rows) && loadNewer();
  return { update, seconds: 1, keepsState: true };
}

const ruleLabel = ({ rule, group }) => (rule.text === "*" && group.endsWith("-bedtime") ? "bedtime" : rule.text);

function row(query) {
  const date = new Date(query.time);
  const open = () => query.name !== "-" && explain(query).catch((error) => toast(error.message));
  const element = h(
    "tr",
    { onclick: open },
    h("td.time.number.muted", { title: date.toLocaleString() }, moment(date, true)),
    h("td.name", h("button.link", { type: "button", title: query.name }, query.name)),
    h("td.type.muted", query.type),
    h("td.client.number", { title: clientLabel(query.client, query.client_name) }, query.client, query.client_name && h("span.muted", ` ${query.client_name}`)),
    h("td.verdict", badge(query.verdict), query.dnssec && [" ", badge(query.dnssec)]),
    h("td.answer.muted", { title: query.cause }, query.rule?.effect === "block" ? ruleLabel(query) : (query.cause ?? query.answer), query.rule?.effect === "audit" && [" ", badge("audit")]),
    h("td.took.number.muted", milliseconds(query.duration_ms)),
  );
  return Object.assign(element, { query });
}

export const logIsOff = () => empty("The query log is off. Set ", h("code", "enabled = true"), " under ", h("code", "[query_log]"), " to see queries here.");

function noRows(search, stats) {
  if (!stats.has_query_log) return logIsOff();
  if (!Object.keys(search).length) return empty("No queries are logged yet. They appear here as devices ask.");
  return empty("No logged query matches. ", search.name?.includes(".") && button("button", `Explain ${search.name}`, () => explain({ name: search.name })));
}
