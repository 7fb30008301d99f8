// The token lasts as long as the tab, or as the page where the browser allows no storage.

let kept = "";

export function keptToken(token) {
  kept = token ?? kept;
  try {
    if (token !== undefined) sessionStorage.setItem("token", token);
    return sessionStorage.getItem("token") ?? "";
  } catch {
    return kept;
  }
}

/** Keeps a token that came in the address, as the demo's does, and takes it out of sight and of bookmarks. */
export function takeToken(query) {
  if (!query.has("token")) return;
  keptToken(query.get("token"));
  query.delete("token");
  history.replaceState(null, "", `#${query}`);
}
