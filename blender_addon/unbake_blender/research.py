"""The papers' switches, which only the Research preference shows."""

from typing import Any, ClassVar

from .backend.preferences import preferences
from .ui import Sidebar, form, paragraph


def changed(group: Any, names: list[str]) -> list[str]:
    """Those of a property group's settings that are off their defaults."""
    return [name for name in names if getattr(group, name) != group.bl_rna.properties[name].default]


class ResearchPanel(Sidebar):
    """Without the preference it holds just the switches that are off their defaults, since those still count."""

    bl_label, bl_options = "Research", {"DEFAULT_CLOSED"}
    group: ClassVar[str]  # the scene's property that holds them
    switches: ClassVar[list[str]]

    @classmethod
    def changed(cls, context: Any) -> list[str]:
        return changed(getattr(context.scene, cls.group), cls.switches)

    @classmethod
    def poll(cls, context: Any) -> bool:
        return bool(preferences(context).research or cls.changed(context))

    def applies(self, settings: Any, name: str) -> bool:
        """Whether the other switches leave this one anything to do."""
        return True

    def draw_header_preset(self, context: Any) -> None:
        if count := len(self.changed(context)):
            self.layout.label(text=f"{count} changed", icon="ERROR", translate=False)

    def draw(self, context: Any) -> None:
        settings, off_default = getattr(context.scene, self.group), self.changed(context)
        if not (everything := preferences(context).research):
            paragraph(self.layout, context, "Research, in Unbake's preferences, shows all the switches.")
        column = form(self.layout)
        for name in self.switches:
            if name in off_default or (everything and self.applies(settings, name)):
                column.prop(settings, name)
        if off_default:
            reset = self.layout.operator("unbake.reset_settings", icon="LOOP_BACK")
            reset.group, reset.names = self.group, " ".join(off_default)
