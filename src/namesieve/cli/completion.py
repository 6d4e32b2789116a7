"""namesieve completion"""

import click
from click.shell_completion import get_completion_class


@click.command("completion", short_help="Print a shell's completion script.")
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
def command(shell: str) -> None:
    """Print the script that completes namesieve's commands and flags.

    \b
    bash, zsh:  eval "$(namesieve completion bash)"
    fish:       namesieve completion fish | source
    """
    completer = get_completion_class(shell)
    assert completer
    root = click.get_current_context().find_root().command
    click.echo(completer(root, {}, "namesieve", "_NAMESIEVE_COMPLETE").source())
