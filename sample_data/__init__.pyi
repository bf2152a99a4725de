from .demonstration import Demo as Demo
from .demonstration import demo as demo
from .survey_demo import SurveyDemo as SurveyDemo
