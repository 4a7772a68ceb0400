import sqlalchemy as sa
from alembic import op

revision = "transfers"
down_revision = "accounts"


def upgrade() -> None:
    op.alter_column("account", "name", new_column_name="owner", type_=sa.Text)
    op.alter_column("account", "balance", type_=sa.BigInteger, postgresql_using="balance::bigint", nullable=False)
    op.add_column("account", sa.Column("token", sa.Uuid, server_default=sa.func.gen_random_uuid()))
    op.add_column("account", sa.Column("opened", sa.DateTime(timezone=True), server_default=sa.func.now()))
    op.create_check_constraint("solvent", "account", "balance >= 0")
    op.create_table(
        "transfer",
        sa.Column("id", sa.BigInteger, sa.Identity(), primary_key=True),
        sa.Column("payer_id", sa.Integer, sa.ForeignKey("account.id", ondelete="CASCADE")),
    )
    with op.get_context().autocommit_block():
        op.execute("alter type kind add value if not exists 'loan'")
        op.create_index("by_payer", "transfer", ["payer_id"], postgresql_concurrently=True)
    op.execute("update account set kind = 'loan' where owner = 'bo'")


def downgrade() -> None:
    with op.get_context().autocommit_block():
        op.drop_index("by_payer", postgresql_concurrently=True)
    op.drop_table("transfer")
    op.drop_constraint("solvent", "account")
    op.drop_column("account", "opened")
    op.drop_column("account", "token")
    op.alter_column("account", "balance", type_=sa.Text, nullable=True)
    op.alter_column("account", "owner", new_column_name="name", type_=sa.String(20))
