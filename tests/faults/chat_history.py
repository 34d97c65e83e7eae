"""What a chat's client sent and read, what the chat kept, and the count of every difference."""

from collections import Counter
from dataclasses import dataclass, field

from tests.faults.history import History, check

TOKENS, TOKENS_A_SECOND = 250, 50
#: For the chunk that ends an answer, the `status` of the stored message.
STATUSES = {"finish": None, "abort": "stopped", "error": "failed"}


def tokens(message_id):
    """The whole answer to a message. Its last characters tell it from the chat's other answers."""
    return [f"{message_id[-2:]}.{number} " for number in range(TOKENS)]


@dataclass
class Turn:
    """One message of a user's, and its answer."""

    message_id: str
    began: float = 0
    ended: float = 0
    #: Whether a post of it was accepted, and whether the client asked to stop the answer.
    admitted: bool = True
    stopped: bool = False
    #: The text that its reader got, and the chunk that ended it. None if nobody read it.
    read: str | None = None
    ending: str | None = None
    #: How often the chat has the message, and each answer to it, as its text and status.
    copies: int = 0
    answers: list = field(default_factory=list)
    running: bool = False
    #: Whether anything of it was there after a 429, with no earlier post in doubt.
    left_behind: bool = False
    #: The pid of each worker that called the agent for it, and whether anything befell one.
    owners: list = field(default_factory=list)
    owner_harmed: bool = False
    #: Whether every post of it got a 429.
    refused: bool = False

    def find_in(self, messages):
        """Take its copies and its answers from a chat's messages."""
        self.copies, self.answers, is_ours = 0, [], False
        for message in messages:
            if message["role"] == "user":
                is_ours = message["id"] == self.message_id
                self.copies += is_ours * len(message.get("versions", "1"))
            elif is_ours:
                text = "".join(part.get("text", "") for part in message["parts"])
                self.answers += [(text, message.get("status"))] * len(message.get("versions", "1"))


def check_turn(turn):
    # An answer with nothing in it is not kept. Only a failed one can be empty.
    text, status = turn.answers[0] if turn.answers else ("", "failed")
    whole, stored = [token.strip() for token in tokens(turn.message_id)], text.split()
    said = whole[: len(stored)] if status else whole
    reader = (text if turn.read is None else turn.read).split()
    found = check([History({token: (0, at) for at, token in enumerate(said)}, readers=[reader])])
    differs = (turn.read, STATUSES.get(turn.ending, "open")) != (text, status)
    excused = turn.stopped if status == "stopped" else turn.owner_harmed
    return Counter(
        {
            "tokens lost": found["events lost"],
            "tokens repeated": found["events repeated"],
            "tokens out of order": found["events out of order"],
            "tokens never stored": found["events never written"],
            "answers stored otherwise than read": int(turn.read is not None and differs),
            "answers ended by mistake": int(turn.admitted and bool(status) and not excused),
            "messages lost": int(turn.admitted and not turn.copies),
            "messages stored or answered twice": int(
                max(turn.copies, len(turn.answers), len(turn.owners)) > 1
            ),
            "refusals that left a message or a run": int(
                turn.left_behind or (turn.refused and bool(turn.copies or turn.owners))
            ),
            "chats left running": int(turn.running),
        }
    )
