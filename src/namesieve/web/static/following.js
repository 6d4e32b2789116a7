// Whom this server follows, or who follows it.
import { get, post } from "./api.js";
import { badge, button, card, closeDialog, errorNote, form, h, redrawing, showDialog } from "./dom.js";
import { moment } from "./format.js";

const TONES = { "in step": "ok", behind: "paused", gone: "down" };
const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}.`;

export function followingNotice({ first, in_step_since: since, problem, serves }) {
  const state = since ? `In step since ${moment(new Date(since * 1000))}.` : `Not in step: ${problem ?? "it has not answered yet"}. ${sentence(serves)}`;
  return h(`p.notice.row${since ? ".calm" : ""}`, h("span", "This server follows ", h("a", { href: first }, first), `, where changes ${since ? "and pauses " : ""}are made. ${state}`));
}

export async function followersCard() {
  const element = h("div");
  const lists = h("div.stack");
  const act = (route, name) => post(route, { name }).then(closeDialog).then(update);
  const confirmRevoke = (name) =>
    showDialog(`Revoke ${name}?`, h("p", "Servers with this token keep their last copy, and get no more changes."), h("div.row", button("button.end", "Cancel", closeDialog), button("button.danger", "Revoke", () => act("revoke_token", name))));
  const draw = redrawing(lists, ({ followers, tokens }) => [
    followers.length > 0 && h("ul.items", followers.map(({ name, state, problem }) => h("li.row", badge(TONES[state], state), h("div.grow", name, problem && h("p.muted.small", problem)), state === "gone" && button("button", "Forget", () => act("forget_follower", name), { "aria-label": `Forget ${name}` })))),
    tokens.length > 0 && [h("h2", "Tokens that may only follow"), h("ul.items", tokens.map((name) => h("li.row", h("span.grow", name), button("button", "Revoke", () => confirmRevoke(name), { "aria-label": `Revoke ${name}` }))))],
  ]);
  const update = async () => draw(await get("followers"));

  async function issue({ name }) {
    const { token } = await post("issue_token", { name });
    element.querySelector("form").reset();
    await update();
    showDialog(
      `The token for ${name}`,
      h("p", "On the second server, run this command:"),
      h("pre.reason", `sudo namesieve follow ${location.origin}${location.pathname.replace(/\/$/, "")}`),
      h("p", "Give it this token, which is shown only now:"),
      h("pre.reason", token),
      location.protocol === "http:" && h("p.muted.small", "This dashboard has no certificate, so the token and the config will cross the network unencrypted."),
    );
  }

  const { following } = await get("stats");
  if (following) {
    const notes = following.warnings.map((text) => h("p.notice", sentence(text)));
    return { element: card("Following", h("p.muted", "If the first server is gone for good, ", h("code", "sudo namesieve promote"), " makes its config this server's own."), notes), update() {} };
  }
  await update();
  const adding = form("form.row.fields", issue, h("label.grow", "Name of a new token", h("input", { name: "name", required: true, maxlength: 60, placeholder: "second server" })), h("button", "Issue a token"));
  element.append(card("Followers", h("p.muted", "A second server that follows this one keeps your network online while this one is down."), lists, adding, errorNote()));
  return { element, update };
}
