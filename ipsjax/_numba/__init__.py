"""An optional shortcut for eager calls on a CPU. The engine reaches it only by `shortcuts`."""
