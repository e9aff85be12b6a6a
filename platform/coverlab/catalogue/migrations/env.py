"""Alembic's entry. The caller passes a connection that is already in a transaction."""

from alembic import context

if hasattr(context, "config"):  # false when this file is merely imported
    context.configure(connection=context.config.attributes["connection"], transactional_ddl=True)
    context.run_migrations()
