"""`gc-master stop`: end a run well, before its last round."""

from ..common.errors import RunError
from ..common.text import printable
from . import flags


def stop_command(
    master: flags.Master = None,
    run_dir: flags.OwnRun = None,
    tls: flags.Tls = False,
    tls_ca: flags.TlsCa = None,
    tls_cert: flags.TlsCert = None,
    tls_key: flags.TlsKey = None,
    tls_server_name: flags.TlsServerName = None,
    token_file: flags.TokenFile = None,
    insecure: flags.Insecure = False,
    use_proxy: flags.UseProxy = False,
) -> None:
    """End the run now, and wait until its model and summary are saved. The workers exit too."""
    from ..proto.gradcode_pb2 import StopRequest
    from .connecting import ConnectionFlags

    connection = ConnectionFlags(
        master=master,
        tls=tls,
        tls_ca=tls_ca,
        tls_cert=tls_cert,
        tls_key=tls_key,
        tls_server_name=tls_server_name,
        token_file=token_file,
        insecure=insecure,
        use_proxy=use_proxy,
    )
    stopped = connection.call(run_dir, lambda stub, metadata: stub.Stop(StopRequest(), metadata=metadata))
    if stopped.error:
        raise RunError(f"the run did not end well: {stopped.error}")
    if stopped.round:
        print(printable(f"the run ended after round {stopped.round}, and is saved in {stopped.folder}"))
    else:
        print("the run ended before its first round, so it has no model")
