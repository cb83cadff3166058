// The history page works without this script, which only adds conveniences.

document.addEventListener("keydown", (event) => {
  const panel = document.querySelector(".graft-timeline details[open]");
  // While text is being composed, Escape belongs to the input method.
  if (event.key === "Escape" && !event.isComposing && panel) {
    const hadFocus = panel.contains(document.activeElement);
    panel.open = false;
    if (hadFocus) panel.querySelector("summary").focus();
  }
});

// The server sent the page before the remote had answered. Ask again, this time waiting for it.
async function fillInWhatIsPending() {
  const links = [...document.querySelectorAll(".graft-wait")];
  if (links.length === 0) return;
  for (const link of links) link.hidden = true;
  try {
    const reply = await fetch(links[0].href);
    const page = new DOMParser().parseFromString(await reply.text(), "text/html");
    const parts = [...document.querySelectorAll(".graft-pending")];
    const answers = parts.map((part) => page.getElementById(part.id));
    if (answers.includes(null)) throw new Error(`the server answered ${reply.status}`);
    parts.forEach((part, index) => {
      // The part itself stays, so that a screen reader announces the change.
      part.replaceChildren(...answers[index].childNodes);
      part.classList.remove("graft-pending");
    });
  } catch (error) {
    for (const link of links) link.hidden = false;
    console.error("The sync state could not be loaded:", error);
  }
}

fillInWhatIsPending();
