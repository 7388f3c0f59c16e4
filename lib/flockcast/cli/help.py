"""Show a command's options in groups, with the few that everyone needs first."""

import click

_GROUPS = {
    "Start here": "input output horizon model_run windows window_step id_col time_col target_col",
    "From order lines to series": "freq duplicates fill partial_period origin",
    "What drives sales": (
        "known_col future holidays static_col past_col group_col in_stock_col successors ignore"
    ),
    "What you get": (
        "aim level quantile lead_time sum_by aggregate reconcile floor cap explain value_col"
    ),
    "How a file is written": "layout hour_col timezone date_order decimal encoding sheet",
    "Models": "preset season seed tuned_from config set",
    "The run": "run_id scenario max_fallback mlflow help",
}


class GroupedCommand(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        records = {option.name: option.get_help_record(ctx) for option in self.params}
        if help_option := self.get_help_option(ctx):  # Its name differs between releases of click.
            records["help"] = help_option.get_help_record(ctx)
        for title, names in _GROUPS.items():
            if rows := [row for name in names.split() if (row := records.get(name))]:
                with formatter.section(title):
                    formatter.write_dl(rows)
