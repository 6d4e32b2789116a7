// The frame: login, which page is shown, and what holds on all of them.
import { get, post } from "./api.js";
import { devicePage } from "./device.js";
import { devicesPage, PAUSES } from "./devices.js";
import { button, closeDialog, errorNote, fill, form, h, showDialog, toast } from "./dom.js";
import { moment } from "./format.js";
import { followingNotice } from "./following.js";
import { groupsPage } from "./groups.js";
import { listsPage } from "./lists.js";
import { overviewPage } from "./overview.js";
import { queriesPage } from "./queries.js";
import { recordsPage } from "./records.js";
import { rulesPage } from "./rules.js";
import { settingsPage } from "./settings.js";
import { isEmptyInstall, startPage } from "./start.js";
import { upstreamsPage } from "./upstreams.js";

// A page fills its element, and may return {update, seconds, keepsState}.
const PAGES = {
  "/": overviewPage,
  "/queries": queriesPage,
  "/devices": devicesPage,
  "/device": devicePage,
  "/groups": groupsPage,
  "/lists": listsPage,
  "/rules": rulesPage,
  "/records": recordsPage,
  "/upstreams": upstreamsPage,
  "/settings": settingsPage,
  "/start": startPage,
};

const $ = (selector) => document.querySelector(selector);
let current = null; // nothing while logged out
let shownNotices;

async function show() {
  const [path, search] = location.hash.slice(1).split("?");
  if (path === "/login") return logInByLink(new URLSearchParams(search).get("code"));
  let known = Object.hasOwn(PAGES, path) ? path : "/";
  const mine = (current = {});
  const page = h("div.stack");
  try {
    await updateNotices();
    if (!path && (await isEmptyInstall()) && mine === current) history.replaceState(null, "", `#${(known = "/start")}`);
    Object.assign(mine, await PAGES[known](page, new URLSearchParams(search)));
  } catch (error) {
    fill(page, h("h1", "This page cannot be shown"), h("p.notice", error.message));
    Object.assign(mine, { update: show, seconds: 3 });
  }
  if (mine !== current) return;
  $("#bar").hidden = false;
  document.title = "namesieve";
  for (const link of document.querySelectorAll("nav a")) {
    link.ariaCurrent = link.hash === `#${known === "/device" ? "/devices" : known}` ? "page" : null;
    if (link.ariaCurrent) document.title = `${link.textContent} · namesieve`;
  }
  const hadFocus = $("#page").contains(document.activeElement);
  fill($("#page"), page);
  if (hadFocus) $("#page").focus({ preventScroll: true });
}

async function logInByLink(code) {
  history.replaceState(null, "", location.pathname); // the code leaves the address bar and the history
  const refusal = await post("login", { code: code ?? "" }).then(() => null, (error) => error.message);
  await show();
  if (refusal && $(".login")) fill($(".login .error"), refusal);
}

function showLogin() {
  if ($(".login")) return void (current = null);
  current = shownNotices = null;
  closeDialog();
  $("#bar").hidden = true;
  fill($("#notices"));
  const token = h("input", { name: "token", type: "password", required: true, autocomplete: "current-password" });
  const login = form(
    "form.card.stack.login",
    (fields) => post("login", fields).then(show),
    h("h1.brand", h("img", { src: "icon.svg", alt: "", width: 28, height: 28 }), "namesieve"),
    h("input", { autocomplete: "username", value: "namesieve", hidden: true }), // for password managers
    h("label", "Password or token", token),
    errorNote(),
    h("button.primary", "Log in"),
    h("p.muted.small", "No password yet, or forgotten? Run ", h("code", "sudo namesieve dashboard"), " on the server, and open the link that it prints."),
  );
  fill($("#page"), login);
  token.focus();
}

async function steer(verb, body) {
  const { warning } = await post(verb, body);
  closeDialog();
  if (warning) toast(warning);
  await updateNotices();
}

function choosePause() {
  showDialog(
    "Pause blocking",
    h("p.muted", "The lists and the rules for everyone rest until the time is up. Bedtimes, and the rules of a group or a device, stay."),
    h("div.row", PAUSES.map(([duration, text]) => button("button", text, () => steer("pause", { duration })))),
  );
}

const ENDLESS = 2 ** 31 - 1; // seconds, as in config/units.py

async function updateNotices() {
  const mine = current;
  const { paused_until: until, reload_error: error, reloads, following } = await get("stats");
  if (!current || current !== mine) return; // an earlier page's count would have this one drawn again
  // After an edit by hand the page is drawn again, unless that would lose what is being typed.
  const isTyping = [...document.querySelectorAll("main input")].some((input) => input.type !== "checkbox" && !input.hidden && input.value);
  current.reloads ??= reloads.ok + reloads.failed;
  if (current.reloads !== reloads.ok + reloads.failed && !current.keepsState && !isTyping) show();
  if (shownNotices === (shownNotices = `${until} ${error} ${JSON.stringify(following)}`)) return;
  $("#pause").hidden = Boolean(until || following?.in_step_since);
  const end = until - Date.now() / 1000 > ENDLESS / 2 ? "you resume it" : moment(new Date(until * 1000));
  fill(
    $("#notices"),
    following && followingNotice(following),
    until && h("p.notice.row", `Blocking is paused until ${end}.`, !following?.in_step_since && button("button", "Resume", () => steer("resume"))),
    error && h("p.notice.row", `The last edit was not applied, and the last good config serves. ${error}`, h("a", { href: "#/settings" }, "See the history")),
  );
}

async function keepCurrent() {
  for (let second = 1; ; second++) {
    await new Promise((resolve) => setTimeout(resolve, 1000));
    if (!current || document.hidden || $("#dialog").open) continue;
    try {
      if (second % 3 === 0) await updateNotices();
      if (second % current.seconds === 0) await current.update();
    } catch (error) {
      shownNotices = null;
      if (current) fill($("#notices"), h("p.notice.row", error.message));
    }
  }
}

function switchTheme() {
  const theme = document.documentElement.dataset.theme;
  const isDark = theme ? theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  document.documentElement.dataset.theme = localStorage.theme = isDark ? "light" : "dark";
}

if (localStorage.theme) document.documentElement.dataset.theme = localStorage.theme;
$("#theme").addEventListener("click", switchTheme);
$("#pause").addEventListener("click", choosePause);
$("#logout").addEventListener("click", () => post("logout").then(showLogin));
addEventListener("logged-out", showLogin);
addEventListener("hashchange", show);
addEventListener("config-changed", () => current?.keepsState || show());
show();
keepCurrent();
