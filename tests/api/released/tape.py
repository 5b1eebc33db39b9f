import msgspec
import pitfeed

class Tape(pitfeed.Sink):
    class Options(msgspec.Struct):
        path: str

    def __init__(self, options: Options) -> None:
        self.file = open(options.path, "a")

    def write(self, batch: pitfeed.EventBatch) -> None:
        for event in batch:
            if isinstance(event, pitfeed.Trade):
                print(event.security_id, event.price, event.size, file=self.file)

    def close(self) -> None:
        self.file.close()

@pitfeed.hookimpl
def pitfeed_sinks() -> dict[str, type[pitfeed.Sink]]:
    return {"tape": Tape}
