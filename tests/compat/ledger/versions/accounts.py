import sqlalchemy as sa
from alembic import op

revision = "accounts"
down_revision = None


def upgrade() -> None:
    account = op.create_table(
        "account",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("name", sa.String(20), nullable=False, unique=True),
        sa.Column("kind", sa.Enum("cash", "card", name="kind"), server_default="cash"),
        sa.Column("balance", sa.Text, comment="In cents"),
    )
    op.bulk_insert(account, [{"name": name, "balance": "100"} for name in ("ann", "bo")])


def downgrade() -> None:
    op.drop_table("account")
    sa.Enum(name="kind").drop(op.get_bind())
