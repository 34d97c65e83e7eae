from flask_login import LoginManager
from flask_sqlalchemy import SQLAlchemy
from flask_wtf import CSRFProtect

from arbiter import Arbiter

arbiter = Arbiter()
csrf = CSRFProtect()
db = SQLAlchemy()
login_manager = LoginManager()
