"""Holds the process's real resident size under a limit. docs/memory.md explains how."""
