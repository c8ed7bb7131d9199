// Decides what the page shows: the key form, or the list with the session that the address names.

import { hasKey, setKey } from "./api.js";
import { byId, setText } from "./dom.js";
import { SessionFeed } from "./session-feed.js";
import { SessionList } from "./session-list.js";
import { SessionView } from "./session-view.js";

let newest = null;
let open = null;

const list = new SessionList({
  onNewest(id) {
    newest = id;
    byId("workspace").hidden = false;
    byId("forget-key").hidden = !hasKey();
    showProblem("");
    route();
  },
  onError(error) {
    if (error.status === 401) askForKey();
    else showProblem(`${error.message}. Trying again.`);
  },
});

function route() {
  if (byId("workspace").hidden) return;
  const chosen = location.hash.slice(1);
  const id = chosen || newest;
  byId("empty").hidden = id !== null;
  byId("follow").setAttribute("aria-current", !chosen);
  setText(byId("follow"), chosen ? "Follow the newest" : "Following the newest");
  list.select(id);
  if (id === open?.id) return;
  closeSession();
  if (id === null) return;
  const feed = new SessionFeed(id, { onChange: () => view.invalidate(), onUnauthorized: askForKey });
  const view = new SessionView(byId("session"), feed);
  open = { id, feed, view };
}

function closeSession() {
  open?.feed.close();
  open?.view.close();
  open = null;
}

function showProblem(text) {
  setText(byId("problem"), text);
  byId("problem").hidden = !text;
}

function askForKey() {
  list.stop();
  closeSession();
  showProblem("");
  byId("key-refused").hidden = !hasKey();
  setKey("");
  byId("workspace").hidden = byId("forget-key").hidden = true;
  byId("key-form").hidden = false;
  byId("key").focus();
}

byId("key-form").addEventListener("submit", (event) => {
  event.preventDefault();
  setKey(byId("key").value.trim());
  byId("key-form").reset();
  byId("key-form").hidden = true;
  list.start();
});
byId("forget-key").addEventListener("click", () => {
  setKey("");
  askForKey();
});
addEventListener("hashchange", route);

const serverUrl = new URL(".", location.href).href.replace(/\/$/, "");
setText(byId("first-command"), `dynpbdw simulate --url ${serverUrl} --pace`);
list.start();
