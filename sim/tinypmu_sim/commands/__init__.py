"""The simulator's commands, which `tinypmu` finds through the `tinypmu.commands` entry point."""
