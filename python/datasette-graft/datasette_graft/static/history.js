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
