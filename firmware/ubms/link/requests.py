"""What the console's commands ask of the loop, and what it tells them."""


class Requests:
    def __init__(self) -> None:
        self.wants_save = False
        self.wants_maintenance = False
        self.marked = False  # the next restart will be into maintenance
        self.leaving = False
        self.free_bytes = 0  # of the heap, when the loop began
