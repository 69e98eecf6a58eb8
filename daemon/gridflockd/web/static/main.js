// Which page is shown, and keeping it fresh. The address after # holds the page, search and site.

import { showActions } from "./actions.js";
import { Refusal, ask, askOr, forgetToken, hasToken, keepToken } from "./api.js";
import { showBand } from "./band.js";
import { showDevice } from "./device.js";
import { byId, update } from "./dom.js";
import { moment } from "./format.js";
import { PAGE_SIZE, showOverview } from "./overview.js";
import { overviewLink, pillClass } from "./parts.js";
import { showStations } from "./stations.js";

const REFRESH_MS = 2000;
const TYPING_MS = 150;
const LAST_PAGE = 1_000_000;

let latest = 0;
let timer = null;
let lastAnswer = null;
let shownPage = null;
let allSites = false;

function route() {
  const [path, parameters] = location.hash.slice(1).split("?");
  const given = new URLSearchParams(parameters);
  const page = Math.min(LAST_PAGE, Math.max(0, Number.parseInt(given.get("page"), 10) || 0));
  const query = { search: given.get("search") ?? "", site: given.get("site") ?? "", page };
  const id = path.match(/^\/devices\/(.+)/)?.[1];
  try {
    return { id: id && decodeURIComponent(id), query };
  } catch {
    return { id, query };
  }
}

async function fetchOverview(query) {
  const { search, site, page } = query;
  const wanted = new URLSearchParams({
    search: search.trim(),
    site,
    offset: page * PAGE_SIZE,
    limit: PAGE_SIZE,
  });
  const [status, plan, { sites }, devices] = await Promise.all([
    ask("status"),
    ask("plan"),
    ask("sites"),
    askOr(`devices?${wanted}`, { total: 0, offset: 0, devices: [] }),
  ]);
  const lastPage = Math.max(0, Math.ceil(devices.total / PAGE_SIZE) - 1);
  if (page > lastPage) return fetchOverview({ ...query, page: lastPage });
  return { status, plan, sites, devices };
}

async function fetchDevice(id) {
  const path = `devices/${encodeURIComponent(id)}`;
  const [status, plan, device] = await Promise.all([ask("status"), ask("plan"), askOr(path, null)]);
  return { status, plan, device };
}

async function refresh() {
  clearTimeout(timer);
  const turn = ++latest;
  const { id, query } = route();
  const data = await (id ? fetchDevice(id) : fetchOverview(query)).catch((error) => error);
  if (turn !== latest) return;
  if (data.status === 401) return askForToken();
  if (!document.hidden) timer = setTimeout(refresh, REFRESH_MS);
  if (data instanceof Error) return showTrouble(data);

  lastAnswer = data.status.now;
  showState(data.status.state, data.status.at_risk);
  update(byId("clock"), moment(data.status.now));
  if (id) {
    showDevice(id, data);
    showActions(id, data.device);
  } else {
    showStations();
    showBand(data.status);
    showOverview(data, query, allSites);
    query.page = data.devices.offset / PAGE_SIZE;
    byId("back").href = overviewLink(query);
    if (query.page !== route().query.page) history.replaceState(null, "", overviewLink(query));
  }
  reveal(id ? "device" : "overview");
}

function reveal(page) {
  byId("trouble").hidden = true;
  document.body.classList.remove("stale");
  for (const id of ["sign-in", "overview", "device"]) byId(id).hidden = id !== page;
  if (page !== shownPage && page === "device") {
    scrollTo(0, 0);
    byId("device-id").focus();
  }
  shownPage = page;
}

function showState(state, atRisk = 0) {
  byId("state").className = pillClass(state);
  update(byId("state"), state);
  const alarm = state !== "ok" ? state : atRisk && `${atRisk} at risk`;
  document.title = alarm ? `Gridflock: ${alarm}` : "Gridflock";
}

function showTrouble(error) {
  const cause =
    error instanceof Refusal
      ? `The daemon answers with an error: ${error.message}.`
      : "The daemon does not answer.";
  const age = lastAnswer ? ` What you see is from ${moment(lastAnswer)}.` : "";
  showState("unreachable");
  update(byId("trouble"), `${cause}${age} Trying again.`);
  byId("trouble").hidden = false;
  document.body.classList.add("stale");
}

function askForToken() {
  update(byId("token-fault"), hasToken() && "That token was refused.");
  forgetToken();
  showState("locked");
  reveal("sign-in");
  byId("token").focus();
}

function change(changes, delay = 0) {
  history.replaceState(null, "", overviewLink({ ...route().query, page: 0, ...changes }));
  clearTimeout(timer);
  latest += 1;
  timer = setTimeout(refresh, delay);
}

function follow() {
  byId("search").value = route().query.search;
  refresh();
}

for (const [id, step] of [
  ["previous", -1],
  ["next", 1],
]) {
  byId(id).addEventListener("click", () => {
    if (byId(id).ariaDisabled !== "true") change({ page: Math.max(0, route().query.page + step) });
  });
}
byId("search").addEventListener("input", (event) =>
  change({ search: event.target.value }, TYPING_MS),
);
byId("site-filter").addEventListener("click", () => {
  change({ site: "" });
  byId("search").focus();
});
byId("site-list").addEventListener("click", (event) => {
  if (event.target.closest("a")) byId("devices").scrollIntoView({ block: "nearest" });
});
byId("all-sites").addEventListener("click", () => {
  allSites = !allSites;
  refresh();
});
byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  keepToken(byId("token").value.trim());
  byId("token").value = "";
  refresh();
});
document.addEventListener("keydown", (event) => {
  if (event.key === "Escape" && shownPage === "device") byId("back").click();
  if (event.key === "/" && shownPage === "overview" && event.target.tagName !== "INPUT") {
    event.preventDefault();
    byId("search").focus();
  }
});
document.addEventListener("visibilitychange", () => document.hidden || refresh());
window.addEventListener("hashchange", follow);
follow();
